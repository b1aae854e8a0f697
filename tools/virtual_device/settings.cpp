// Opening the virtual device, its settings, and its clock. Like a real driver, it rounds settings without a word.
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>

#include "device.hpp"

namespace {

std::string argument(const SoapySDR::Kwargs &args, const std::string &key, const std::string &otherwise) {
    const auto found = args.find(key);
    return found == args.end() ? otherwise : found->second;
}

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    return args.count("air") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new VirtualDevice(args); }

const SoapySDR::Registry registration("sdr_ra_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace

VirtualDevice::VirtualDevice(const SoapySDR::Kwargs &args)
    : control(argument(args, "air", "")),
      reader(argument(args, "air", "")),
      faults(args),
      has_reference(argument(args, "reference", "") != "unplugged"),
      has_pps(argument(args, "pps", "") != "unplugged") {
    const int64_t side = std::stoi(argument(args, "side", "0")), index = std::stoi(argument(args, "index", "0"));
    control.ask(AirLink::OPEN, side, index, 0);
    channels = static_cast<size_t>(reader.ask(AirLink::OPEN, side, index, 1).value);
    channels = std::min<size_t>(channels, std::stoul(argument(args, "max_channels", "4096")));
    // Radios on GPS agree on the time. Any other has been counting since it was switched on.
    std::mt19937_64 random(std::stoull(argument(args, "seed", "0")) * 1000 + side * 500 + index);
    if (argument(args, "time_source", "") != "gpsdo") offset = static_cast<int64_t>(random() % 10'000'000'000);
}

void VirtualDevice::setMasterClockRate(double wanted) {
    if (wanted < 10e6 || wanted > 250e6) throw std::invalid_argument("the master clock must be 10 to 250 MHz");
    master_clock = wanted;
}

void VirtualDevice::setSampleRate(int, size_t, double wanted) {
    rate = master_clock / std::clamp(std::round(master_clock / wanted), 1.0, 512.0);
}

void VirtualDevice::setFrequency(int, size_t, double wanted, const SoapySDR::Kwargs &) {
    const std::lock_guard lock(control_mutex);
    frequency = std::round(std::clamp(wanted, 70e6, 6e9));
    control.ask(AirLink::TUNE);
}

void VirtualDevice::setGain(int direction, size_t, double wanted) {
    gain_db[direction] = std::round(2 * std::clamp(wanted, 0.0, 76.0)) / 2;
}

void VirtualDevice::writeSetting(const std::string &key, const std::string &value) {
    if (key == "inject") faults.inject(value);
}

long long VirtualDevice::getHardwareTime(const std::string &what) const {
    const std::lock_guard lock(control_mutex);
    latch_pps();
    return what == "PPS" ? last_pps_ns : to_ns(air_now());
}

void VirtualDevice::setHardwareTime(long long time_ns, const std::string &what) {
    const std::lock_guard lock(control_mutex);
    latch_pps();
    if (what == "PPS")
        next_pps_ns = time_ns;
    else
        offset = SoapySDR::timeNsToTicks(time_ns, rate) - air_now();
}

// The pulse comes on each of the host's whole seconds.
void VirtualDevice::latch_pps() const {
    const long long second = std::chrono::system_clock::now().time_since_epoch() / std::chrono::seconds(1);
    if (!has_pps || second == last_pps_second) return;
    if (next_pps_ns) offset = SoapySDR::timeNsToTicks(*next_pps_ns, rate) - air_now();
    last_pps_ns = next_pps_ns.value_or(std::max(to_ns(air_now()), last_pps_ns + 1));
    last_pps_second = second;
    next_pps_ns.reset();
}

int64_t VirtualDevice::air_now() const {
    const std::lock_guard lock(control_mutex);
    if (vanished) throw std::runtime_error("the device does not answer");
    return control.ask(AirLink::NOW).value;
}

int64_t VirtualDevice::from_ns(long long time_ns) const { return SoapySDR::timeNsToTicks(time_ns, rate) - offset; }

long long VirtualDevice::to_ns(int64_t air_time) const { return SoapySDR::ticksToTimeNs(air_time + offset, rate); }
