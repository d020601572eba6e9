// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds the IP payload of a packet that carries UDP, or a fragment of it.
#pragma once

#include <stdbool.h>
#include <linux/types.h>
#include <bpf/bpf_endian.h>

#include "gate_maps.h"

enum { PROTO_UDP = 17, PROTO_FRAGMENT = 44, UDP_HEADER = 8 };

struct packet {
	struct train_key ip;
	__u32 start;  // of the IP payload, in the skb
	__u32 size;   // of the IP payload
	__u32 offset; // of this fragment
	bool more;
};

// load reads from the IP payload, and never past it.
static __always_inline bool load(struct __sk_buff *skb, const struct packet *p, __u32 at, void *to, __u32 n)
{
	return at + n <= p->size && bpf_skb_load_bytes(skb, p->start + at, to, n) == 0;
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
