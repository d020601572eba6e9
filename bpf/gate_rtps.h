// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds where an RTPS message may be cut: at the payload of a blocked sample.
#pragma once

#include "gate_ip.h"
#include "rtps_wire.h"

#define MAX_SUBMESSAGES 16
#define MAX_PARAMS 8

enum { VENDOR_FAST_DDS = 0x010f, VENDOR_CYCLONE = 0x0110 };
enum { PID_SENTINEL = 0x01, PID_STATUS_INFO = 0x71 };
enum { FLAG_LITTLE = 0x01, FLAG_QOS = 0x02, FLAG_INVALIDATE = 0x02, FLAG_DATA = 0x04 };
enum { STATISTICS = 0x80 }; // from other vendors it is something else
enum { HEARTBEAT_FRAG_SIZE = 28, STATISTICS_SIZE = 60 };

struct sub_header {
	__u8 kind, flags;
	__u16 length;
};

// A submessage, and what came before it. Offsets count from the UDP header.
struct candidate {
	struct sub_header header;
	__u32 at, end;
	__u32 source; // where its participant's prefix is
	bool alone;   // only INFO and PAD precede it
};

struct data_fields {
	__u16 extra_flags, to_qos;
	__u32 reader, writer, seq_high, seq_low;
};

struct frag_fields {
	__u32 first;
	__u16 count, size;
	__u32 sample_size;
};

static __always_inline __u32 get16(__u8 flags, __u16 v)
{
	v = bpf_ntohs(v);
	return flags & FLAG_LITTLE ? __builtin_bswap16(v) : v;
}

static __always_inline __u32 get32(__u8 flags, __u32 v)
{
	v = bpf_ntohl(v);
	return flags & FLAG_LITTLE ? __builtin_bswap32(v) : v;
}

// ends_in_trailer reports whether the datagram holds, from at on, only one
// submessage that the daemon would discard: a HEARTBEAT_FRAG of the writer, or
// the statistics that Fast DDS appends to every message.
static __always_inline bool ends_in_trailer(struct __sk_buff *skb, const struct packet *p, __u32 at, __u32 writer, __u32 vendor)
{
	struct {
		struct sub_header header;
		__u32 reader, writer;
	} t;
	if (p->more || !load(skb, p, at, &t, sizeof(t)))
		return false;
	__u32 size = p->size - at, body = get16(t.header.flags, t.header.length);
	if (body && body + 4 != size)
		return false;
	if (t.header.kind == STATISTICS)
		return size == STATISTICS_SIZE && vendor == VENDOR_FAST_DDS;
	return t.header.kind == HEARTBEAT_FRAG && size == HEARTBEAT_FRAG_SIZE && t.writer == writer;
}

// find_candidate finds the one submessage that could be cut: a DATA or
// DATA_FRAG that reaches the packet's end, or is a trailer short of it.
static __always_inline bool find_candidate(struct __sk_buff *skb, const struct packet *p, __u32 length, struct candidate *c)
{
	c->end = UDP_HEADER + RTPS_HEADER;
	c->source = UDP_HEADER + RTPS_PREFIX;
	c->alone = true;
	for (int i = 0; i < MAX_SUBMESSAGES; i++) {
		c->at = c->end;
		if (!load(skb, p, c->at, &c->header, sizeof(c->header)))
			return false;
		__u8 kind = c->header.kind;
		__u32 body = get16(c->header.flags, c->header.length);
		c->end = body || kind == PAD || kind == INFO_TS ? c->at + 4 + body : length;
		if (c->end > length)
			return false;
		switch (kind) {
		case DATA:
		case DATA_FRAG:
			if (c->end >= p->size || c->end + HEARTBEAT_FRAG_SIZE == p->size || c->end + STATISTICS_SIZE == p->size)
				return true;
			// fall through
		case ACKNACK:
		case HEARTBEAT:
		case GAP:
		case NACK_FRAG:
		case HEARTBEAT_FRAG:
			c->alone = false;
			break;
		case INFO_SRC:
			if (body < 20)
				return false;
			c->source = c->at + 12;
			break;
		case INFO_DST:
			if (body < 12)
				return false;
			break;
		case INFO_TS:
			if (body < 8 && !(c->header.flags & FLAG_INVALIDATE))
				return false;
			break;
		case PAD:
			break;
		default: // it may be a checksum or a signature
			return false;
		}
	}
	return false;
}

// skip_qos returns the end of the inline QoS that starts at at, or 0 if that
// is out of sight or the list marks a dispose or an unregister.
static __always_inline __u32 skip_qos(struct __sk_buff *skb, const struct packet *p, __u8 flags, __u32 at)
{
	struct {
		__u16 id, length;
		__u32 value; // a payload follows the sentinel, so there is always one
	} param;
	for (int i = 0; i < MAX_PARAMS; i++) {
		if (!load(skb, p, at, &param, sizeof(param)))
			return 0;
		__u32 id = get16(flags, param.id), length = get16(flags, param.length);
		if (id == PID_SENTINEL)
			return at + 4;
		if (length % 4 || (id == PID_STATUS_INFO && param.value))
			return 0;
		at += 4 + length;
	}
	return 0;
}

static __always_inline bool blocked(struct __sk_buff *skb, const struct packet *p, const struct candidate *c, const struct data_fields *d)
{
	struct key key __attribute__((aligned(8)));
	if (!load(skb, p, c->source, key.writer, 12) || (bpf_ntohl(d->writer) & 0xc0) == 0xc0)
		return false;
	__builtin_memcpy(key.writer + 12, &d->writer, 4);
	__builtin_memcpy(key.dest, p->ip.dst, 16);
	struct block *b = bpf_map_lookup_elem(&gate_blocks, &key);
	__s64 seq = (__u64)get32(c->header.flags, d->seq_high) << 32 | get32(c->header.flags, d->seq_low);
	return b && seq >= b->from && seq >= 1 && seq <= 1LL << 62 && bpf_ktime_get_ns() < b->until;
}

// plain_fragments reports whether a DATA_FRAG is sound, and its payload the
// size that its header gives. A longer one is encrypted.
static __always_inline bool plain_fragments(__u8 flags, const struct frag_fields *f, __u64 payload)
{
	__u64 first = get32(flags, f->first), count = get16(flags, f->count);
	__u64 size = get16(flags, f->size), sample = get32(flags, f->sample_size);
	if (!first || !count || !size || (first + count - 2) * size >= sample)
		return false;
	__u64 span = sample - (first - 1) * size;
	if (span > count * size)
		span = count * size;
	return payload >= span && payload < span + 4;
}

// find_cut returns where the candidate's payload starts if that is blocked,
// and otherwise 0. *later says that it is not the start of a sample.
static __always_inline __u32 find_cut(struct __sk_buff *skb, const struct packet *p, const struct candidate *c, __u32 *writer, bool *later)
{
	struct data_fields d;
	__u8 flags = c->header.flags;
	bool whole = c->header.kind == DATA;
	// Any other flag marks a key, or a payload that is not plain.
	if ((flags & ~(FLAG_LITTLE | FLAG_QOS)) != (whole ? FLAG_DATA : 0) ||
	    !load(skb, p, c->at + 4, &d, sizeof(d)) || !blocked(skb, p, c, &d))
		return 0;
	__u32 to_qos = get16(flags, d.to_qos), cut = c->at + 8 + to_qos;
	if (to_qos < (whole ? 16 : 28))
		return 0;
	if (flags & FLAG_QOS)
		cut = skip_qos(skb, p, flags, cut);
	// The daemon knows a hole by the packet being short, so a byte must go.
	if (!cut || cut >= c->end || cut >= p->size)
		return 0;
	*writer = d.writer;

	if (whole) { // a crypto header opens with a kind from 1 to 4
		__u32 opening;
		return load(skb, p, cut, &opening, 4) && bpf_ntohl(opening) - 1 >= 4 ? cut : 0;
	}
	struct frag_fields f;
	if (!load(skb, p, c->at + 4 + sizeof(d), &f, sizeof(f)) || !plain_fragments(flags, &f, c->end - cut))
		return 0;
	*later = get32(flags, f.first) > 1;
	return cut;
}
