// Package store holds the bytes of samples, remembers how each was cut, and keeps
// the memory budget and the ledger.
//
// A sample that is pinned is never touched. The others are a cache for repairs,
// which shrinks only in Evict, Tidy and Settle.
//
// # Fragment sizes
//
// Fast DDS trusts the first fragment size that it sees of a sample, so a change would
// corrupt it. Hence:
//
//   - A sample keeps its size through retransmissions, reloads, MTU changes and restarts.
//   - A writer has one size for all its destinations on a link, the smallest, because one
//     reader may be served by multicast and by unicast. Its own is kept where that fits.
//   - A reliable sample from before the start keeps the writer's size if a reader holds
//     part of it, or does not say within 7 s. So does one of which a reader got a part
//     while the daemon was down, even if that means IP fragments on a link that loses them.
//   - Participant announcements, disposes and unregisters are never cut: readers do not
//     take them in pieces.
//
// Each fragment repeats the timestamp and the inline QoS, because the vendors read them
// from different fragments.
package store
