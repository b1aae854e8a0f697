"""The ZeroMQ messages and sockets."""
