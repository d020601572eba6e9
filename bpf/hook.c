//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The tc programs. On the uplink, the diverters send RTPS to the private device
// and the guards, which come after them and outlive the daemon, see what they
// let by. On the private device, the stamp labels each frame with its hop.
//
// Nothing here may need a kernel newer than 5.10, or the kernel's own BTF.

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "hook_ledger.h"

// On to the next filter. tcx reads the same value as TCX_NEXT.
#define NEXT TC_ACT_UNSPEC

// In skb->cb[2], says that a diverter left a token in cb[0] and cb[1].
#define LABELLED 0x73687064

// Holds a secret once the diverter has translated a packet's NACK_FRAGs. The
// lease would not tell the guard that: it outlasts a dead daemon's tcx links.
#define TRANSLATED cb[4]

// Records the packet's hop under a token, which is a hash of it. The hop itself
// would not fit in the headroom that packets come with.
static __always_inline void label(struct __sk_buff *skb, const struct state *state, int inbound)
{
	union {
		struct hop hop;
		__u64 words[3];
	} u = {.hop.inbound = inbound};
	if (state->link_header) {
		bpf_skb_load_bytes(skb, inbound ? ETH_ALEN : 0, u.hop.peer, ETH_ALEN);
		bpf_skb_load_bytes(skb, inbound ? 0 : ETH_ALEN, u.hop.local, ETH_ALEN);
	}
	if (!inbound) {
		u.hop.mark = skb->mark;
		u.hop.priority = skb->priority;
	}

	union {
		__u64 whole;
		__u32 halves[2];
		__u8 first;
	} token = {state->seed};
#pragma unroll
	for (int i = 0; i < 3; i++) {
		token.whole = (token.whole ^ u.words[i]) * 0x9e3779b97f4a7c15;
		token.whole ^= token.whole >> 32;
	}
	token.first = 0xf0 | inbound; // no IP packet starts so
	if (!bpf_map_lookup_elem(&shaperd_hops, &token))
		bpf_map_update_elem(&shaperd_hops, &token, &u.hop, BPF_ANY);

	skb->cb[0] = token.halves[0];
	skb->cb[1] = token.halves[1];
	skb->cb[2] = LABELLED;
}

static __always_inline void copy(struct __sk_buff *skb, const struct state *state, int inbound)
{
	label(skb, state, inbound);
	bpf_clone_redirect(skb, state->device, 0);
	skb->cb[2] = 0;
}

SEC("tc")
int shaperd_out(struct __sk_buff *skb)
{
	struct state *state = get_state();
	struct piece p = {.train.program = DIVERT_OUT};
	if (!state || is_own(skb, state) || !parse_udp(skb, state, &p))
		return NEXT;

	int take;
	if (p.start) {
		take = !!find_train(&p);
	} else {
		__u32 word = magic(skb, &p);
		take = (word == RTPS_MAGIC || word == RTPX_MAGIC) && leased(state);
		lead_train(&p, take);
	}
	if (!take)
		return NEXT;
	if (state->observe) {
		copy(skb, state, 0);
		return NEXT;
	}
	label(skb, state, 0);
	return bpf_redirect(state->device, 0);
}

static __always_inline int builtin(const __u8 *entity)
{
	return (entity[3] & 0xc0) == 0xc0;
}

// Looks for a reader's reply or anything of a builtin writer's.
static __noinline int control_step(struct __sk_buff *skb)
{
	struct submessage s = {};
	__u8 prefix[PREFIX];
	if (!read_submessage(skb, &s, prefix))
		return DONE;
	step_over(skb, &s);
	switch (s.kind) {
	case ACKNACK:
	case NACK_FRAG:
		return FOUND;
	case DATA:
	case DATA_FRAG:
		return builtin(s.data.writer) ? FOUND : GO_ON;
	case HEARTBEAT:
	case HEARTBEAT_FRAG:
	case GAP:
		return builtin(s.control.writer) ? FOUND : GO_ON;
	}
	return GO_ON;
}

// This host's own multicast comes by the ingress hook too, with no link header.
static __always_inline int parse_inbound(struct __sk_buff *skb, const struct state *state, struct piece *p)
{
	return skb->pkt_type != PACKET_LOOPBACK && parse_udp(skb, state, p);
}

SEC("tc")
int shaperd_in(struct __sk_buff *skb)
{
	struct state *state = get_state();
	struct piece p = {.train.program = DIVERT_IN};
	if (!state || !parse_inbound(skb, state, &p))
		return NEXT;

	if (p.start) {
		if (find_train(&p))
			copy(skb, state, 1);
		return NEXT;
	}
	start_walk(skb, &p);
	int take = magic(skb, &p) == RTPS_MAGIC && WALK(control_step(skb)) == FOUND;
	lead_train(&p, take);
	if (!take)
		return NEXT;
	copy(skb, state, 1);
	if (state->cuts && leased(state)) {
		__u32 prefix[PREFIX / 4] = {};
		start_walk(skb, &p);
		WALK(translate_step(skb, (__u8 *)prefix));
		skb->TRANSLATED = state->seed >> 32 | 1;
	}
	return NEXT;
}

static __always_inline int train_clashes(struct __sk_buff *skb, const struct piece *p)
{
	struct train *train;
	if (p->start) {
		train = find_train(p);
	} else if (magic(skb, p) == RTPS_MAGIC) {
		train = start_train(p);
		if (!train)
			return 0;
		train->next = UDP_HEADER + RTPS_HEADER;
		load(skb, UDP_HEADER + RTPS_PREFIX, train->prefix, PREFIX);
	} else {
		lead_train(p, 0);
		return 0;
	}
	if (!train)
		return 0;
	// The rest of a broken train would only fill the reader's reassembly queue.
	return train->drop ? ++train->drop : (train->drop = fragment_clashes(skb, p, train));
}

// Needs no lease: while there is one, no RTPS but the daemon's gets this far.
SEC("tc")
int shaperd_grd_out(struct __sk_buff *skb)
{
	struct state *state = get_state();
	struct piece p = {.train.program = GUARD_OUT};
	if (!state || !state->cuts || is_own(skb, state) || !parse_udp(skb, state, &p))
		return NEXT;

	start_walk(skb, &p);
	__u32 prefix[PREFIX / 4] = {};
	int drops; // how many packets of this datagram are dropped, this one included
	if (p.start || p.more)
		drops = train_clashes(skb, &p);
	else
		drops = magic(skb, &p) == RTPS_MAGIC && WALK(packet_step(skb, (__u8 *)prefix)) == FOUND;
	if (drops == 1)
		__sync_fetch_and_add(&state->guard_drops, 1);
	return drops ? TC_ACT_SHOT : NEXT;
}

SEC("tc")
int shaperd_grd_in(struct __sk_buff *skb)
{
	struct state *state = get_state();
	struct piece p = {};
	if (!state || !state->cuts || skb->TRANSLATED == (state->seed >> 32 | 1) ||
	    !parse_inbound(skb, state, &p) || p.start || magic(skb, &p) != RTPS_MAGIC)
		return NEXT;
	__u32 prefix[PREFIX / 4] = {};
	start_walk(skb, &p);
	WALK(hide_step(skb, (__u8 *)prefix));
	return NEXT;
}

// Puts the token in front of the IP header, and drops what the host itself sends.
SEC("tc")
int shaperd_stamp(struct __sk_buff *skb)
{
	if (skb->cb[2] != LABELLED)
		return TC_ACT_SHOT;
	__u32 token[2] __attribute__((aligned(8))) = {skb->cb[0], skb->cb[1]};
	if (!bpf_skb_change_head(skb, sizeof(token), 0))
		return bpf_skb_store_bytes(skb, 0, token, sizeof(token), 0) ? TC_ACT_SHOT : TC_ACT_OK;

	// No helper grows a packet of more than about 16 kB. It goes bare, and its
	// token is filed under its first bytes.
	struct jumbo_key key;
	if (bpf_skb_load_bytes(skb, 0, &key, sizeof(key)) ||
	    bpf_map_update_elem(&shaperd_jumbos, &key, token, BPF_ANY))
		return TC_ACT_SHOT;
	return TC_ACT_OK;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
