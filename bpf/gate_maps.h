// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The gate's settings and maps, which gate.go loads and fills.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

// Set by the loader.
volatile const __u32 ip_offset;     // bytes before the IP header
volatile const __u32 on_udp_socket; // packets start at the UDP header
volatile const __u32 to_ring;       // what passes goes on by ring.h

// Addresses are IPv6 or IPv4-mapped. On a UDP socket dest is zero.
struct key {
	__u8 writer[16];
	__u8 dest[16];
};

struct block {
	__s64 from;
	__u64 until;
};

struct train_key {
	__u32 src[4], dst[4], id;
};

// Offsets count from the UDP header, as those of IP fragments do.
struct train {
	__u64 expires;
	__u32 next; // the fragment that is due
	__u32 hole_end, length;
	__u32 writer; // entity id, as on the wire
	__u32 vendor, pad;
};

struct dropped {
	__u64 packets, bytes;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct key);
	__type(value, struct block);
} gate_blocks SEC(".maps");

// Zero while gate_blocks is empty, which spares each packet the parsing.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} gate_armed SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 2048);
	__type(key, struct train_key);
	__type(value, struct train);
} gate_trains SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct dropped);
} gate_dropped SEC(".maps");
