// A SoapySDR device for profiling. It plays prepared slots on the wall clock, and waits for nobody.
//
// Like a real driver it copies every sample, in and out, on its caller's thread. Its time is the host's monotonic
// clock, so that all front ends agree. Arguments:
//   folder, slots   FOLDER/START.sc16 holds int16 (frame, antenna, sample, 2), for each START:COUNT in slots
//   frames, antennas, first, channels   that array's size, and the antennas that this device has
//   frame_len, speed, lead   the frame in samples, the share of real time, and how many samples early a write must be
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <sys/mman.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <fstream>
#include <limits>
#include <map>
#include <memory>
#include <sstream>
#include <thread>

namespace {

using Clock = std::chrono::steady_clock;
using Sample = uint32_t;  // An I, Q pair.

constexpr double BUFFER_SECONDS = 0.025;  // What UHD's socket buffers hold of a stream, at the least.
constexpr size_t COMMAND_QUEUE = 32, TRANSMIT_RING = 16400, HUGE_PAGE = 2 << 20, LINE = 64 / sizeof(Sample);
constexpr int64_t PACKET = 360, FOR_EVER = std::numeric_limits<int64_t>::max();

// Samples in huge pages, as a driver's packet buffers are.
class Memory {
public:
    explicit Memory(size_t samples = 0) {
        const size_t bytes = (samples * sizeof(Sample) / HUGE_PAGE + 1) * HUGE_PAGE;
        start.reset(static_cast<Sample *>(std::aligned_alloc(HUGE_PAGE, bytes)));
        if (!start) throw std::bad_alloc();
        madvise(start.get(), bytes, MADV_HUGEPAGE);
        std::memset(start.get(), 0, bytes);
    }
    Sample *at(size_t index) const { return start.get() + index; }

private:
    struct Free {
        void operator()(Sample *memory) const { std::free(memory); }
    };
    std::unique_ptr<Sample, Free> start;
};

// Copies one channel's samples, and meanwhile fetches those of the next, which the hardware cannot foresee.
void copy_row(Sample *to, const Sample *from, size_t count, const Sample *next_to, const Sample *next_from) {
    size_t done = 0;
    for (; done + LINE <= count; done += LINE) {
        __builtin_prefetch(next_from + done, 0, 2);
        __builtin_prefetch(next_to + done, 1, 2);
        std::memcpy(to + done, from + done, LINE * sizeof(Sample));
    }
    std::memcpy(to + done, from + done, (count - done) * sizeof(Sample));
}

#ifdef __x86_64__
// The same for samples that only a network card will read. They go past the cache, to whole lines.
__attribute__((target("avx"))) void stream_row(Sample *to, const Sample *from, size_t count, const Sample *,
                                               const Sample *next_from) {
    size_t done = 0;
    for (; done + LINE <= count; done += LINE) {
        __builtin_prefetch(next_from + done);
        const auto *source = reinterpret_cast<const __m256i *>(from + done);
        auto *target = reinterpret_cast<__m256i *>(to + done);
        for (int half = 0; half < 2; ++half) _mm256_stream_si256(target + half, _mm256_loadu_si256(source + half));
    }
    std::memcpy(to + done, from + done, (count - done) * sizeof(Sample));
}

const auto send_row = (__builtin_cpu_init(), __builtin_cpu_supports("avx")) ? stream_row : copy_row;
#else
const auto send_row = copy_row;
#endif

class Player : public SoapySDR::Device {
public:
    explicit Player(const SoapySDR::Kwargs &args)
        : channels(std::stoul(args.at("channels"))),
          frames(std::stoll(args.at("frames"))),
          frame_len(std::stoll(args.at("frame_len"))),
          lead(std::stoll(args.at("lead"))),
          speed(std::stod(args.at("speed"))),
          ring(channels * TRANSMIT_RING) {
        std::istringstream list(args.at("slots"));
        for (std::string slot; std::getline(list, slot, ';');) {
            const int64_t start = std::stoll(slot), count = std::stoll(slot.substr(slot.find(':') + 1));
            load(slots[start], args.at("folder") + "/" + std::to_string(start) + ".sc16", count,
                 std::stoll(args.at("antennas")), std::stoll(args.at("first")));
        }
    }

    size_t getNumChannels(int) const override { return channels; }
    void setSampleRate(int, size_t, double wanted) override { rate = wanted; }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double wanted, const SoapySDR::Kwargs &) override { frequency = wanted; }
    double getFrequency(int, size_t) const override { return frequency; }
    void setGain(int direction, size_t, double wanted) override { gain_db[direction] = wanted; }
    double getGain(int direction, size_t) const override { return gain_db[direction]; }
    long long getHardwareTime(const std::string &) const override { return SoapySDR::ticksToTimeNs(now(), rate); }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &chosen,
                                  const SoapySDR::Kwargs &) override {
        if (format != SOAPY_SDR_CS16) throw std::invalid_argument("the only format is CS16");
        return reinterpret_cast<SoapySDR::Stream *>(&streams.emplace_back(Stream{direction, chosen.size()}));
    }

    int activateStream(SoapySDR::Stream *stream, int flags, long long time_ns, size_t count) override {
        if (as_ours(stream).direction == SOAPY_SDR_TX) return 0;
        if (commands.size() == COMMAND_QUEUE) return SOAPY_SDR_STREAM_ERROR;
        const int64_t start = SoapySDR::timeNsToTicks(time_ns, rate);
        const bool late = !(flags & SOAPY_SDR_HAS_TIME) || start < now();
        commands.push_back({start, flags & SOAPY_SDR_END_BURST ? start + static_cast<int64_t>(count) : FOR_EVER, late});
        return 0;
    }

    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (as_ours(stream).direction == SOAPY_SDR_RX) commands.clear();
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns,
                   long timeout_us) override {
        flags = 0;
        const auto give_up = Clock::now() + std::chrono::microseconds(timeout_us);
        if (commands.empty()) {
            std::this_thread::sleep_until(give_up);
            return SOAPY_SDR_TIMEOUT;
        }
        if (commands.front().late || backlog() > BUFFER_SECONDS * rate) {
            const int code = commands.front().late ? SOAPY_SDR_STREAM_ERROR : SOAPY_SDR_OVERFLOW;
            commands.clear();
            return code;
        }
        Command &command = commands.front();
        int64_t count = std::min<int64_t>(wanted, command.stop - command.next);
        while (now() < command.next + count && Clock::now() < give_up)
            std::this_thread::sleep_until(std::min(give_up, on_the_wall(command.next + count)));
        // Like UHD, it gives the packets that have come when the time is up.
        if (const int64_t come = now() - command.next; come < count) count = come / PACKET * PACKET;
        if (count <= 0) return SOAPY_SDR_TIMEOUT;
        for (int64_t done = 0; done < count;) done += copy_out(buffers, done, command.next + done, count - done);
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = SoapySDR::ticksToTimeNs(command.next, rate);
        if ((command.next += count) == command.stop) {
            flags |= SOAPY_SDR_END_BURST;
            commands.pop_front();
        }
        return static_cast<int>(count);
    }

    // Each piece must be copied in full by the lead time before its first sample, and after the burst before it.
    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, size_t offered, int &flags, long long time_ns,
                    long) override {
        const size_t count = std::min(offered, TRANSMIT_RING), rows = as_ours(stream).channels;
        const size_t room = (count + LINE - 1) / LINE * LINE;
        if (ring_at + room > TRANSMIT_RING) ring_at = 0;
        for (size_t channel = 0; channel < rows; ++channel) {
            const size_t next = std::min(channel + 1, rows - 1);
            send_row(ring.at(ring_at * channels + channel * room), static_cast<const Sample *>(buffers[channel]), count,
                     ring.at(ring_at * channels + next * room), static_cast<const Sample *>(buffers[next]));
        }
        ring_at += room;
        const bool opens = flags & SOAPY_SDR_HAS_TIME;
        const int64_t start = opens ? SoapySDR::timeNsToTicks(time_ns, rate) : sent_until;
        if (now() + lead > start || start < sent_until)
            statuses.push_back({opens ? SOAPY_SDR_TIME_ERROR : SOAPY_SDR_UNDERFLOW, start});
        sent_until = start + count;
        flags = 0;
        return static_cast<int>(count);
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &flags, long long &time_ns, long) override {
        if (statuses.empty()) return SOAPY_SDR_TIMEOUT;
        const Status status = statuses.front();
        statuses.pop_front();
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = SoapySDR::ticksToTimeNs(status.time, rate);
        return status.code;
    }

private:
    struct Stream {
        int direction;
        size_t channels;
    };
    struct Slot {
        int64_t count;
        Memory samples;  // (frame, channel, sample)
    };
    struct Command {
        int64_t next, stop;
        bool late;
    };
    struct Status {
        int code;
        int64_t time;
    };

    static Stream &as_ours(SoapySDR::Stream *stream) { return *reinterpret_cast<Stream *>(stream); }

    void load(Slot &slot, const std::string &path, int64_t count, int64_t antennas, int64_t first) const {
        slot = {count, Memory(frames * channels * count)};
        std::ifstream file(path, std::ios::binary);
        for (int64_t frame = 0; frame < frames; ++frame) {
            file.seekg((frame * antennas + first) * count * sizeof(Sample));
            file.read(reinterpret_cast<char *>(slot.samples.at(frame * channels * count)),
                      channels * count * sizeof(Sample));
        }
        if (!file) throw std::runtime_error("cannot read the prepared slots in " + path);
    }

    int64_t now() const {
        const std::chrono::duration<double> seconds = Clock::now().time_since_epoch();
        return static_cast<int64_t>(seconds.count() * speed * rate);
    }

    Clock::time_point on_the_wall(int64_t time) const {
        const std::chrono::duration<double> seconds(time / speed / rate);
        return Clock::time_point(std::chrono::ceil<Clock::duration>(seconds));
    }

    // The samples that have been received and not yet read.
    int64_t backlog() const {
        int64_t waiting = 0, present = now();
        for (const Command &command : commands)
            waiting += std::max<int64_t>(std::min(present, command.stop) - command.next, 0);
        return waiting;
    }

    // Copies up to the end of a slot or the start of the next, and returns the count. Between the slots, the one
    // before goes round again, so that those samples cost as much as any.
    int64_t copy_out(void *const *buffers, int64_t to, int64_t time, int64_t limit) const {
        const int64_t offset = time % frame_len, frame = time / frame_len % frames;
        const auto after = slots.upper_bound(offset);
        const auto &[start, slot] = *std::prev(after == slots.begin() ? slots.end() : after);
        const int64_t from = (offset - start + frame_len) % frame_len % slot.count;
        const int64_t next_start = after == slots.end() ? frame_len : after->first;
        const int64_t count = std::min({limit, slot.count - from, next_start - offset});
        const Sample *rows = slot.samples.at(frame * channels * slot.count + from);
        for (size_t channel = 0; channel < channels; ++channel) {
            const size_t next = std::min(channel + 1, channels - 1);
            copy_row(static_cast<Sample *>(buffers[channel]) + to, rows + channel * slot.count, count,
                     static_cast<Sample *>(buffers[next]) + to, rows + next * slot.count);
        }
        return count;
    }

    const size_t channels;
    const int64_t frames, frame_len, lead;
    const double speed;
    double rate = 1e6, frequency = 1e9, gain_db[2] = {0, 0};
    std::map<int64_t, Slot> slots;
    std::deque<Stream> streams;
    std::deque<Command> commands;
    Memory ring;  // A slot's worth of pieces, one after another.
    size_t ring_at = 0;
    int64_t sent_until = 0;
    std::deque<Status> statuses;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    return args.count("slots") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Player(args); }

const SoapySDR::Registry registration("sdr_ra_player", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
