//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The poll gate: a socket filter that keeps the payload of unpolled samples
// from userspace. A filter can only shorten a packet, so it makes at most one
// hole in a datagram: from the end of a blocked submessage's inline QoS to the
// end of that submessage. Later IP fragments inside the hole are dropped.
// Whatever is in doubt passes, and the daemon applies the same rule.

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char __license[] SEC("license") = "Dual MIT/GPL";

// Set by the loader.
volatile const __u32 ip_offset;     // bytes before the IP header
volatile const __u32 on_udp_socket; // packets start at the UDP header

#define MAX_SUBMESSAGES 16
#define MAX_PARAMS 8
// The fragments of a datagram leave back to back.
#define TRAIN_NS (100 * 1000 * 1000)

enum { PROTO_UDP = 17, PROTO_FRAGMENT = 44, UDP_HEADER = 8, RTPS_HEADER = 20 };
enum { VENDOR_FAST_DDS = 0x010f, VENDOR_CYCLONE = 0x0110 };
enum { PID_SENTINEL = 0x01, PID_STATUS_INFO = 0x71 };
enum { FLAG_LITTLE = 0x01, FLAG_QOS = 0x02, FLAG_INVALIDATE = 0x02, FLAG_DATA = 0x04 };
enum {
	PAD = 0x01,
	ACKNACK = 0x06,
	HEARTBEAT = 0x07,
	GAP = 0x08,
	INFO_TS = 0x09,
	INFO_SRC = 0x0c,
	INFO_DST = 0x0e,
	NACK_FRAG = 0x12,
	HEARTBEAT_FRAG = 0x13,
	DATA = 0x15,
	DATA_FRAG = 0x16,
	STATISTICS = 0x80, // from other vendors it is something else
};
enum { HEARTBEAT_FRAG_SIZE = 28, STATISTICS_SIZE = 60 };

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

struct packet {
	struct train_key ip;
	__u32 start;  // of the IP payload, in the skb
	__u32 size;   // of the IP payload
	__u32 offset; // of this fragment
	bool more;
};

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

// load reads from the IP payload, and never past it.
static __always_inline bool load(struct __sk_buff *skb, const struct packet *p, __u32 at, void *to, __u32 n)
{
	return at + n <= p->size && bpf_skb_load_bytes(skb, p->start + at, to, n) == 0;
}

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

static __always_inline bool parse_ipv4(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__u8 version_length, tos;
		__u16 length, id, fragment;
		__u8 ttl, protocol;
		__u16 checksum;
		__u32 src, dst;
	} h;
	if (bpf_skb_load_bytes(skb, ip_offset, &h, sizeof(h)) || h.protocol != PROTO_UDP)
		return false;
	__u32 header = (h.version_length & 0xf) * 4, length = bpf_ntohs(h.length);
	if (header < sizeof(h) || length < header)
		return false;
	p->ip.src[2] = p->ip.dst[2] = bpf_htonl(0xffff);
	p->ip.src[3] = h.src;
	p->ip.dst[3] = h.dst;
	p->ip.id = h.id;
	p->start = ip_offset + header;
	p->size = length - header;
	p->offset = (bpf_ntohs(h.fragment) & 0x1fff) * 8;
	p->more = bpf_ntohs(h.fragment) >> 13 & 1;
	return true;
}

static __always_inline bool parse_ipv6(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__u32 flow;
		__u16 length;
		__u8 next, hops;
	} h;
	struct {
		__u8 next, reserved;
		__u16 fragment;
		__u32 id;
	} f;
	if (bpf_skb_load_bytes(skb, ip_offset, &h, sizeof(h)) ||
	    bpf_skb_load_bytes(skb, ip_offset + sizeof(h), &p->ip, 32))
		return false;
	p->start = ip_offset + 40;
	p->size = bpf_ntohs(h.length);
	if (h.next != PROTO_FRAGMENT)
		return h.next == PROTO_UDP;
	if (!load(skb, p, 0, &f, sizeof(f)) || f.next != PROTO_UDP)
		return false;
	p->ip.id = f.id;
	p->start += sizeof(f);
	p->size -= sizeof(f);
	p->offset = bpf_ntohs(f.fragment) & ~7;
	p->more = bpf_ntohs(f.fragment) & 1;
	return true;
}

static __always_inline bool parse_ip(struct __sk_buff *skb, struct packet *p)
{
	__u8 first;
	if (on_udp_socket) {
		p->size = skb->len;
		return true;
	}
	if (bpf_skb_load_bytes(skb, ip_offset, &first, 1))
		return false;
	if (first >> 4 == 4 ? !parse_ipv4(skb, p) : first >> 4 != 6 || !parse_ipv6(skb, p))
		return false;
	return p->start + p->size <= skb->len;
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
	c->source = UDP_HEADER + 8;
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

// The verdicts below are how many bytes of the IP payload to keep, or one of these.
enum { KEEP = -1, DROP = -2 };

static __always_inline int first_packet(struct __sk_buff *skb, const struct packet *p)
{
	struct {
		__u16 ports[2], length, checksum;
		__u32 magic;
		__u8 major, minor;
		__u16 vendor;
	} h;
	__u32 zero = 0, *armed = bpf_map_lookup_elem(&gate_armed, &zero);
	if (!armed || !*armed || !load(skb, p, 0, &h, sizeof(h)) || h.magic != bpf_htonl(0x52545053) || h.major != 2)
		return KEEP;
	__u32 length = bpf_ntohs(h.length), vendor = bpf_ntohs(h.vendor);
	if (p->more ? length <= p->size : length != p->size)
		return KEEP;

	struct candidate c;
	__u32 writer = 0;
	bool later = false;
	if (!find_candidate(skb, p, length, &c))
		return KEEP;
	__u32 cut = find_cut(skb, p, &c, &writer, &later);
	if (!cut || (c.end < p->size && !ends_in_trailer(skb, p, c.end, writer, vendor)))
		return KEEP;
	// What follows the hole may be out of sight. These two vendors put no
	// checksum of the message there.
	bool unseen = p->more && c.end < length;
	if (unseen && vendor != VENDOR_CYCLONE && vendor != VENDOR_FAST_DDS)
		return KEEP;

	if (p->more) {
		struct train t = {bpf_ktime_get_ns() + TRAIN_NS, p->size, c.end, length, writer, vendor};
		if (bpf_map_update_elem(&gate_trains, &p->ip, &t, BPF_ANY))
			return KEEP;
	}
	if (later && c.alone && !unseen)
		return DROP;
	// A socket's reader sees no UDP length, so only the submessage's can show the cut.
	return on_udp_socket && !c.header.length ? KEEP : cut;
}

// later_packet follows a train only while it is recent and in order, so that
// one whose end was lost cannot claim the next datagram with its IP id.
static __always_inline int later_packet(struct __sk_buff *skb, const struct packet *p)
{
	struct train *entry = bpf_map_lookup_elem(&gate_trains, &p->ip);
	if (!entry)
		return KEEP;
	struct train t = *entry;
	__u32 end = p->offset + p->size;
	bool ours = p->offset == t.next && (p->more ? end < t.length : end == t.length) &&
		    bpf_ktime_get_ns() < t.expires;
	if (ours && p->more)
		entry->next = end;
	else
		bpf_map_delete_elem(&gate_trains, &p->ip);
	if (!ours)
		return KEEP;
	if (end <= t.hole_end)
		return DROP;
	return p->offset < t.hole_end && ends_in_trailer(skb, p, t.hole_end - p->offset, t.writer, t.vendor) ? 0 : KEEP;
}

SEC("socket")
int poll_gate(struct __sk_buff *skb)
{
	struct packet p = {};
	if (skb->gso_size || !parse_ip(skb, &p)) // GSO is many datagrams in one packet
		return skb->len;
	if (p.more && !p.offset)
		bpf_map_delete_elem(&gate_trains, &p.ip);
	int keep = p.offset ? later_packet(skb, &p) : first_packet(skb, &p);
	if (keep == KEEP)
		return skb->len;

	__u32 zero = 0, kept = keep == DROP ? ip_offset : p.start + keep;
	struct dropped *d = bpf_map_lookup_elem(&gate_dropped, &zero);
	if (d) {
		d->packets += keep == DROP;
		d->bytes += skb->len - kept;
	}
	return keep == DROP ? 0 : kept;
}
