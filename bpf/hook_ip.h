// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds the UDP datagram, or the piece of one, in a packet. Every read goes
// through bpf_skb_load_bytes, which also reaches paged data.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <bpf/bpf_endian.h>

#include "hook_maps.h"

#define UDP_HEADER 8
#define UDP_CHECKSUM 6
#define MAX_EXTENSION_HEADERS 6

// Positions in a datagram count from its UDP header.
struct piece {
	__u64 origin;     // offset in the skb of position 0; wraps in a later fragment
	__u64 start, end; // the positions that this packet holds
	__u64 more;       // further fragments follow
	struct train_key train;
};

static __always_inline int parse_ipv4(struct __sk_buff *skb, __u64 at, struct piece *p)
{
	struct iphdr ip;
	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.protocol != IPPROTO_UDP)
		return 0;
	__u64 header = ip.ihl * 4, length = bpf_ntohs(ip.tot_len);
	if (ip.version != 4 || header < sizeof(ip) || length <= header || at + length > skb->len)
		return 0;
	p->start = (bpf_ntohs(ip.frag_off) & 0x1fff) * 8;
	p->end = p->start + length - header;
	p->more = bpf_ntohs(ip.frag_off) & 0x2000;
	p->origin = at + header - p->start;
	p->train.source[0] = ip.saddr;
	p->train.dest[0] = ip.daddr;
	p->train.id = ip.id;
	return 1;
}

static __always_inline int parse_ipv6(struct __sk_buff *skb, __u64 at, struct piece *p)
{
	struct ipv6hdr ip;
	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.version != 6)
		return 0;
	at += sizeof(ip);
	__u64 end = at + bpf_ntohs(ip.payload_len);
	__u8 next = ip.nexthdr;

	for (int i = 0; i < MAX_EXTENSION_HEADERS && next != IPPROTO_UDP && !p->start; i++) {
		struct {
			__u8 next, length;
			__be16 offset;
			__u32 id;
		} header;
		if (next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING &&
		    next != IPPROTO_DSTOPTS && next != IPPROTO_FRAGMENT)
			return 0;
		if (bpf_skb_load_bytes(skb, at, &header, sizeof(header)))
			return 0;
		at += sizeof(header);
		if (next == IPPROTO_FRAGMENT) {
			p->start = bpf_ntohs(header.offset) & 0xfff8;
			p->more = bpf_ntohs(header.offset) & 1;
			p->train.id = header.id;
			// Positions count from the fragment header, so UDP must follow it.
			if (header.next != IPPROTO_UDP)
				return 0;
		} else {
			at += header.length * 8;
		}
		next = header.next;
	}
	if (next != IPPROTO_UDP || end <= at || end > skb->len)
		return 0;
	p->end = p->start + end - at;
	p->origin = at - p->start;
	__builtin_memcpy(p->train.source, &ip.saddr, sizeof(ip.saddr));
	__builtin_memcpy(p->train.dest, &ip.daddr, sizeof(ip.daddr));
	return 1;
}

// Fills in p, which must be zero, if the packet is UDP.
static __always_inline int parse_udp(struct __sk_buff *skb, const struct state *state, struct piece *p)
{
	// A tagged packet belongs to the VLAN's own interface.
	if (skb->vlan_present)
		return 0;
	p->train.protocol = skb->protocol;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return parse_ipv4(skb, state->link_header, p);
	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return parse_ipv6(skb, state->link_header, p);
	return 0;
}

static __always_inline struct train *find_train(const struct piece *p)
{
	struct train *train = bpf_map_lookup_elem(&shaperd_trains, &p->train);
	return train && bpf_ktime_get_ns() < train->expires ? train : 0;
}

static __always_inline struct train *start_train(const struct piece *p)
{
	struct train train = {.expires = bpf_ktime_get_ns() + TRAIN_LIFE};
	bpf_map_update_elem(&shaperd_trains, &p->train, &train, BPF_ANY);
	return bpf_map_lookup_elem(&shaperd_trains, &p->train);
}

// Makes the fragments that come after a first one share its fate.
static __always_inline void lead_train(const struct piece *p, int taken)
{
	if (!p->more)
		return;
	if (taken)
		start_train(p);
	else
		bpf_map_delete_elem(&shaperd_trains, &p->train);
}
