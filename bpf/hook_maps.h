// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the hook programs share with each other and with the daemon.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct state {
	__u64 lease;      // on bpf_ktime_get_ns's clock; traffic is diverted until then
	__u64 cookies[2]; // the daemon's own sockets
	__u64 seed;       // of hop tokens
	__u64 guard_drops;
	__u32 device;      // index of the private device
	__u32 link_header; // bytes before the IP header on the uplink
	__u32 observe;     // copy instead of diverting
	__u32 cuts;        // entries in the ledger
};

struct hop {
	__u8 peer[6], local[6];
	__u32 mark, priority, inbound;
};

#define PREFIX 12 // bytes in a GUID prefix

struct cut_key {
	__u8 prefix[PREFIX], entity[4];
	__u32 seq_high, seq_low;
};

struct cut_sizes {
	__u16 size, writer_size;
	__u16 writer_fragments; // 0 if not known
};

// Names the IP fragments of one datagram, as one program sees them.
struct train_key {
	__u32 source[4], dest[4];
	__u32 id;
	__u16 protocol, program;
};

enum { DIVERT_OUT, DIVERT_IN, GUARD_OUT };

// How much of a submessage the programs need: up to DATA_FRAG's fragmentSize.
#define HEAD 32

// A datagram whose first fragment was of interest.
struct train {
	__u64 expires;
	// The rest is the guard's, which reads on from fragment to fragment.
	__u32 drop;
	__u32 seen; // where in the datagram the last fragment ended
	__u32 next; // where the next submessage starts
	__u8 prefix[PREFIX];
	__u8 seam[2 * HEAD]; // the end of the last fragment, then the start of this one
};

// IP identifiers come round again, so a train must not be believed for long.
#define TRAIN_LIFE 2000000000

struct jumbo_key {
	__u8 start[48];
};

#define MAP(name, kind, flags, entries, K, V) \
	struct {                              \
		__uint(type, kind);           \
		__uint(map_flags, flags);     \
		__uint(max_entries, entries); \
		__type(key, K);               \
		__type(value, V);             \
	} name SEC(".maps")

MAP(shaperd_state, BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, 1, __u32, struct state);
MAP(shaperd_ledger, BPF_MAP_TYPE_HASH, BPF_F_NO_PREALLOC, 65536, struct cut_key, struct cut_sizes);
MAP(shaperd_trains, BPF_MAP_TYPE_LRU_HASH, 0, 4096, struct train_key, struct train);
MAP(shaperd_hops, BPF_MAP_TYPE_LRU_HASH, 0, 8192, __u64, struct hop);
MAP(shaperd_jumbos, BPF_MAP_TYPE_LRU_HASH, 0, 4096, struct jumbo_key, __u64);

static __always_inline struct state *get_state(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&shaperd_state, &zero);
}

static __always_inline int leased(const struct state *state)
{
	return bpf_ktime_get_ns() < state->lease;
}

static __always_inline int is_own(struct __sk_buff *skb, const struct state *state)
{
	__u64 cookie = bpf_get_socket_cookie(skb);
	return cookie && (cookie == state->cookies[0] || cookie == state->cookies[1]);
}
