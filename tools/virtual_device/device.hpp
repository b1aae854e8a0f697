// A SoapySDR device on the emulated air, with the habits of a USRP. The air adds its chains' and its clock's errors.
#pragma once

#include <SoapySDR/Device.hpp>

#include <atomic>
#include <deque>
#include <mutex>
#include <optional>
#include <random>
#include <vector>

#include "air_link.hpp"
#include "faults.hpp"

class VirtualDevice : public SoapySDR::Device {
public:
    explicit VirtualDevice(const SoapySDR::Kwargs &args);

    // settings.cpp
    size_t getNumChannels(int) const override { return channels; }
    void setMasterClockRate(double rate) override;
    double getMasterClockRate() const override { return master_clock; }
    void setSampleRate(int, size_t, double wanted) override;
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double wanted, const SoapySDR::Kwargs &) override;
    double getFrequency(int, size_t) const override { return frequency; }
    void setGain(int direction, size_t, double wanted) override;
    double getGain(int direction, size_t) const override { return gain_db[direction]; }
    std::vector<std::string> listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const override { return has_reference ? "true" : "false"; }
    void writeSetting(const std::string &key, const std::string &value) override;
    long long getHardwareTime(const std::string &what) const override;
    void setHardwareTime(long long time_ns, const std::string &what) override;

    // streams.cpp
    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &chosen,
                                  const SoapySDR::Kwargs &) override;
    int activateStream(SoapySDR::Stream *stream, int flags, long long time_ns, size_t) override;
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override;
    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns,
                   long timeout_us) override;
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t offered, int &flags, long long time_ns,
                    long) override;
    int readStreamStatus(SoapySDR::Stream *stream, size_t &, int &, long long &, long) override;

private:
    // Times are in samples on the air's side. The device's own clock reads `offset` more.
    int64_t air_now() const;
    int64_t from_ns(long long time_ns) const;
    long long to_ns(int64_t air_time) const;
    void latch_pps() const;
    double seconds_running(int64_t air_time) const;
    int restart_after_overflow();
    void send_burst();
    void copy_with_gain(const int16_t *from, int16_t *to, size_t samples, int direction) const;

    AirLink control, reader;
    mutable std::recursive_mutex control_mutex;
    Faults faults;
    std::atomic<bool> vanished{false};
    size_t channels;
    bool has_reference, has_pps;
    double master_clock = 184.32e6, rate = 15.36e6, frequency = 1e9, gain_db[2] = {10, 30};

    mutable int64_t offset = 0;
    mutable std::optional<long long> next_pps_ns;
    mutable long long last_pps_ns = 0, last_pps_second = 0;

    struct Stream {
        size_t channels = 0;
        std::atomic<bool> active{false};
        std::minstd_rand piece_sizes;
    } streams[2];

    std::atomic<int64_t> first_start{-1};
    int64_t position = 0;
    bool started_late = false;
    size_t requested = 0, fetched = 0, handed_out = 0;
    int64_t fetched_time = 0;
    std::vector<int16_t> received;

    std::optional<int64_t> burst_time;
    std::vector<std::vector<int16_t>> burst;
    std::mutex status_mutex;
    std::deque<int> statuses;
};
