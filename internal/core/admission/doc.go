// Package admission decides which of a writer's samples each subscriber gets: by
// polls, max_hz and every_nth. It remembers each verdict, holds back a refused
// sample that may be the last, and shuts the kernel's gate where nothing is wanted.
//
//   - A sample counts once, however many fragments and retransmissions it takes.
//     Disposes and unregisters always pass.
//   - The strictest holds of the config's limit, the one requested for all and the
//     subscriber's own. max_hz holds on average, and no two samples come closer than
//     half its period.
//   - Topics of one rule that a node writes together are thinned at the same instants.
//   - What was skipped for one reader is not held against a later one on the same host,
//     and what was queued before a subscriber began to poll counts as not polled.
//   - A publisher that starts later begins where the lowest counter stood after the
//     last request, so it does not replay old polls.
//   - Fast DDS sends to every address that a subscriber announces. A poll from one holds
//     for all those on the same link.
//   - While a multicast topic is polled, each subscriber gets unicast copies of its own.
//
// The gate can only shorten a packet. So it passes one in which a HEARTBEAT or another
// sample follows the payload, anything secured or in doubt, and all that may have to be
// kept as a last value. TestGateAgreesOnRecorded, in package bpf, prints what it ends.
package admission
