// The virtual device's streams, which keep the rules of UHD's timed ones.
#include <SoapySDR/Errors.hpp>
#include <SoapySDR/Formats.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <numeric>
#include <thread>
#include <utility>

#include "device.hpp"

namespace {

constexpr double RESTART_SECONDS = 0.05;        // What an overflow costs.
constexpr double UNITY_GAIN_DB[2] = {10, 30};   // Transmit, receive.
constexpr size_t SMALLEST_PIECE = 4000, LARGEST_PIECE = 16000;

size_t piece_size(std::minstd_rand &random, size_t limit) {
    return std::min(limit, SMALLEST_PIECE + random() % (LARGEST_PIECE - SMALLEST_PIECE));
}

}  // namespace

SoapySDR::Stream *VirtualDevice::setupStream(int direction, const std::string &format,
                                             const std::vector<size_t> &chosen, const SoapySDR::Kwargs &) {
    std::vector<size_t> in_order(std::min(chosen.size(), channels));
    std::iota(in_order.begin(), in_order.end(), 0);
    if (format != SOAPY_SDR_CS16) throw std::invalid_argument("the only format is CS16");
    if (chosen != in_order) throw std::invalid_argument("a stream takes the device's channels in order, from 0");
    streams[direction].channels = std::max<size_t>(chosen.size(), 1);
    return reinterpret_cast<SoapySDR::Stream *>(&streams[direction]);
}

int VirtualDevice::activateStream(SoapySDR::Stream *stream, int flags, long long time_ns, size_t) {
    auto *chosen = reinterpret_cast<Stream *>(stream);
    if (chosen == &streams[SOAPY_SDR_RX]) {
        const int64_t now = air_now();
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        position = timed ? from_ns(time_ns) : now;
        started_late = timed ? position < now : chosen->channels > 1;
        if (first_start < 0) first_start = position;
    }
    chosen->active = true;
    return 0;
}

int VirtualDevice::deactivateStream(SoapySDR::Stream *stream, int, long long) {
    reinterpret_cast<Stream *>(stream)->active = false;
    return 0;
}

int VirtualDevice::readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns,
                              long timeout_us) {
    Stream &stream = streams[SOAPY_SDR_RX];
    flags = 0;
    if (faults.strikes("vanish", seconds_running(position))) vanished = true;
    if (vanished) return SOAPY_SDR_STREAM_ERROR;
    if (!stream.active) {
        std::this_thread::sleep_for(std::chrono::microseconds(timeout_us));
        return SOAPY_SDR_TIMEOUT;
    }
    if (started_late) {
        stream.active = started_late = false;
        return SOAPY_SDR_STREAM_ERROR;
    }
    if (handed_out == fetched) {
        if (!requested) {
            if (faults.strikes("overflow", seconds_running(position))) return restart_after_overflow();
            requested = wanted;
            fetched_time = position;
            position += requested;
            reader.request(AirLink::READ, fetched_time, requested, channels);
        }
        if (!reader.answered_within(timeout_us)) return SOAPY_SDR_TIMEOUT;
        const size_t count = std::exchange(requested, 0);
        if (reader.reply().missed) return restart_after_overflow();  // The host did not read in time.
        received.resize(2 * channels * count);
        reader.get(received.data(), received.size() * sizeof(int16_t));
        fetched = count;
        handed_out = 0;
    }
    const size_t count = piece_size(stream.piece_sizes, std::min(wanted, fetched - handed_out));
    for (size_t channel = 0; channel < stream.channels; ++channel)
        copy_with_gain(&received[2 * (channel * fetched + handed_out)], static_cast<int16_t *>(buffers[channel]), count,
                       SOAPY_SDR_RX);
    flags = SOAPY_SDR_HAS_TIME;
    time_ns = to_ns(fetched_time + handed_out);
    handed_out += count;
    return static_cast<int>(count);
}

int VirtualDevice::restart_after_overflow() {
    position = std::max(position, air_now()) + std::llround(RESTART_SECONDS * rate);
    return SOAPY_SDR_OVERFLOW;
}

int VirtualDevice::writeStream(SoapySDR::Stream *, const void *const *buffers, size_t offered, int &flags,
                               long long time_ns, long) {
    Stream &stream = streams[SOAPY_SDR_TX];
    const int given = std::exchange(flags, 0);
    if (vanished || !stream.active) return SOAPY_SDR_STREAM_ERROR;
    if (given & SOAPY_SDR_HAS_TIME) {
        if (burst_time) return SOAPY_SDR_STREAM_ERROR;  // Only a burst's first piece may carry a time.
        burst_time = from_ns(time_ns);
        burst.assign(channels, {});
    }
    if (!burst_time) return SOAPY_SDR_STREAM_ERROR;
    const size_t count = piece_size(stream.piece_sizes, offered);
    for (size_t channel = 0; channel < channels; ++channel) {
        auto &row = burst[channel];
        row.resize(row.size() + 2 * count);
        if (channel < stream.channels)
            copy_with_gain(static_cast<const int16_t *>(buffers[channel]), row.data() + row.size() - 2 * count, count,
                           SOAPY_SDR_TX);
    }
    if (count == offered && (given & SOAPY_SDR_END_BURST)) send_burst();
    return static_cast<int>(count);
}

// A late burst is dropped, one that underflows is cut in half, and either way the write has succeeded.
void VirtualDevice::send_burst() {
    const int64_t start = *std::exchange(burst_time, std::nullopt);
    int status = faults.strikes("late", seconds_running(start)) ? SOAPY_SDR_TIME_ERROR : 0;
    if (!status) {
        if (faults.strikes("underflow", seconds_running(start))) status = SOAPY_SDR_UNDERFLOW;
        const size_t samples = burst[0].size() / (status ? 4 : 2);
        const std::lock_guard lock(control_mutex);
        control.request(AirLink::WRITE, start, samples, channels);
        for (const auto &row : burst) control.put(row.data(), 2 * samples * sizeof(int16_t));
        if (control.reply().missed) status = SOAPY_SDR_TIME_ERROR;
    }
    const std::lock_guard lock(status_mutex);
    if (status) statuses.push_back(status);
}

int VirtualDevice::readStreamStatus(SoapySDR::Stream *stream, size_t &, int &, long long &, long) {
    if (reinterpret_cast<Stream *>(stream) == &streams[SOAPY_SDR_RX]) return SOAPY_SDR_NOT_SUPPORTED;
    const std::lock_guard lock(status_mutex);
    if (statuses.empty()) return SOAPY_SDR_TIMEOUT;
    const int status = statuses.front();
    statuses.pop_front();
    return status;
}

double VirtualDevice::seconds_running(int64_t air_time) const {
    return first_start < 0 ? 0 : static_cast<double>(air_time - first_start) / rate;
}

void VirtualDevice::copy_with_gain(const int16_t *from, int16_t *to, size_t samples, int direction) const {
    const double gain = std::pow(10, (gain_db[direction] - UNITY_GAIN_DB[direction]) / 20);
    if (gain == 1)
        std::copy_n(from, 2 * samples, to);
    else
        std::transform(from, from + 2 * samples, to, [gain](int16_t value) {
            return static_cast<int16_t>(std::clamp(std::round(value * gain), -32768.0, 32767.0));
        });
}
