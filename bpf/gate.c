//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The poll gate: a socket filter that keeps the payload of unpolled samples
// from userspace. A filter can only shorten a packet, so it makes at most one
// hole in a datagram: from the end of a blocked submessage's inline QoS to the
// end of that submessage. Later IP fragments inside the hole are dropped.
// Whatever is in doubt passes, and the daemon applies the same rule.

#include "gate_rtps.h"
#include "ring.h"

char __license[] SEC("license") = "Dual MIT/GPL";

// The fragments of a datagram leave back to back.
#define TRAIN_NS (100 * 1000 * 1000)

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
	if (!armed || !*armed || !load(skb, p, 0, &h, sizeof(h)) || h.magic != bpf_htonl(RTPS_MAGIC) || h.major != 2)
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

// Returns how many bytes of the frame pass.
static __always_inline __u32 judge(struct __sk_buff *skb)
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

SEC("socket")
int poll_gate(struct __sk_buff *skb)
{
	__u32 kept = judge(skb);
	return to_ring ? ring_deliver(skb, kept) : kept;
}
