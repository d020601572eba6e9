// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The last step of the TUN's socket filter. It hands frames to the daemon in
// shared memory, and leaves to the TUN's queue those that do not fit.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct ring_state {
	// Frames left to the queue, and those that the daemon has had from there.
	// While they differ the ring takes none, so that none overtakes another.
	__u32 queued, dequeued;
	__u32 asleep; // the daemon waits on the queue, and wants a bell there
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} ring_frames SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct ring_state);
} ring_shared SEC(".maps");

// Frames that went by the ring, and that the TUN therefore counts as dropped.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} ring_bypassed SEC(".maps");

// A record is a frame's length in 8 bytes, and room for it. Linux 5.10 reserves
// only constant sizes. With the kernel's header these fill whole cache lines.
#define SMALL_ROOM (256 - 16)
#define LARGE_ROOM (1536 - 16)

#define BELL 1 // bytes; no frame is so short

static __always_inline int ring_put(struct __sk_buff *skb, __u64 length, const __u32 room)
{
	__u64 *record = bpf_ringbuf_reserve(&ring_frames, sizeof(*record) + room, 0);
	if (!record)
		return 0;
	*record = length;
	// An older verifier does not learn from a comparison with zero that the length is above it.
	__u64 last = length - 1;
	asm volatile("" : "+r"(last));
	if (last >= room || bpf_skb_load_bytes(skb, 0, record + 1, last + 1)) {
		bpf_ringbuf_discard(record, BPF_RB_NO_WAKEUP);
		return 0;
	}
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return 1;
}

// ring_deliver passes on the first bytes of a frame, and returns the filter's verdict.
static __always_inline int ring_deliver(struct __sk_buff *skb, __u32 length)
{
	__u32 zero = 0;
	volatile struct ring_state *state = bpf_map_lookup_elem(&ring_shared, &zero);
	__u64 *bypassed = bpf_map_lookup_elem(&ring_bypassed, &zero);
	if (!state || !bypassed || !length)
		return length;
	if (state->queued != state->dequeued || length > LARGE_ROOM ||
	    !(length <= SMALL_ROOM ? ring_put(skb, length, SMALL_ROOM) : ring_put(skb, length, LARGE_ROOM))) {
		__sync_fetch_and_add(&state->queued, 1);
		return length;
	}
	// Submitting is a full barrier, so either the daemon sees the record before
	// it sleeps, or this sees that it sleeps. The ring's own wake-up would cost
	// an interrupt.
	if (state->asleep) {
		state->asleep = 0;
		return BELL;
	}
	++*bypassed;
	return 0;
}
