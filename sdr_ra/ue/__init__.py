"""Synchronisation and a UE's access procedure."""
