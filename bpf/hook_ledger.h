// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps a writer and its readers from exchanging fragment numbers that they
// count differently, for the samples in the ledger.
#pragma once

#include "hook_rtps.h"

#define BITMAP_WORDS 8
#define NACK_FRAG_SET 20   // offset of the fragment number set
#define NACK_FRAG_FIXED 32 // its size without the bitmap

struct fragment_set {
	__u32 base, bits, bitmap[BITMAP_WORDS];
};

// Overwrites part of a datagram and mends its checksum. old and new are size
// bytes long, and equal beyond length.
static __always_inline void patch(struct __sk_buff *skb, __u32 at, void *old, void *new, __u32 size, __u64 length)
{
	__u16 checksum;
	if (!load(skb, UDP_CHECKSUM, &checksum, sizeof(checksum)))
		return;
	// A mended checksum cancels the change in the sum that a NIC made of the
	// whole packet. With no checksum to mend, that sum has to follow.
	__u64 none = ((__u64)checksum - 1) >> 63;
	asm volatile("" : "+r"(none));
	if (bpf_skb_store_bytes(skb, skb->ORIGIN + at, new, length, none * BPF_F_RECOMPUTE_CSUM))
		return;
	bpf_l4_csum_replace(skb, skb->ORIGIN + UDP_CHECKSUM, 0, bpf_csum_diff(old, size, new, size, 0),
			    BPF_F_MARK_MANGLED_0);
}

static __always_inline void hide_nack(struct __sk_buff *skb, struct submessage *s)
{
	struct {
		__u8 kind, flags;
		__u16 length;
	} __attribute__((aligned(4))) pad = {PAD, s->flags & 1, s->length};
	if (!pad.length) // which in PAD does not mean "to the end"
		pad.length = order16(s, skb->MESSAGE_END - skb->AT - 4);
	patch(skb, skb->AT, s, &pad, sizeof(pad), sizeof(pad));
}

// Asks for the writer's fragments that cover the whole range of the reader's
// set, or for the lowest of them that a bitmap of the same length can hold.
static __always_inline void translate_nack(struct __sk_buff *skb, const struct submessage *s, struct cut_sizes cut)
{
	__u64 base = order32(s, s->control.base), bits = order32(s, s->control.bits);
	__u64 word = (bits - 1) / 32; // the bitmap's last
	if (!base || word >= BITMAP_WORDS || skb->AT + NACK_FRAG_FIXED + 4 * (word + 1) > skb->MESSAGE_END)
		return;

	__u64 first = 0, count = 1;
	if (cut.writer_size) {
		first = (base - 1) * cut.size / cut.writer_size;
		count = ((base - 1 + bits) * cut.size - 1) / cut.writer_size - first + 1;
	}
	// A reader's last fragment may seem to reach into one that the writer lacks.
	// Fast DDS would wait for ever to send that, and answer no later request.
	__u64 left = (__u64)cut.writer_fragments - 1 - first; // huge if not known
	if (count - 1 > left)
		count = left + 1;
	if (count > 32 * (word + 1))
		count = 32 * (word + 1);
	bits = count > 32 * word ? count : 32 * word + 1;

	struct fragment_set old = {}, new = {order32(s, first + 1), order32(s, bits)};
	asm volatile("" : "+r"(word));
	__u64 length = 8 + 4 * ((word & (BITMAP_WORDS - 1)) + 1);
	if (!load(skb, skb->AT + NACK_FRAG_SET, &old, length))
		return;
	// Without a branch: words before count/32 are full, that one is partial.
	__u32 partial = order32(s, ~(0xffffffffu >> count % 32));
#pragma unroll
	for (int i = 0; i < BITMAP_WORDS; i++) {
		__u32 full = (1u << count / 32) - 1, edge = 1u << count / 32;
		asm volatile("" : "+r"(full), "+r"(edge));
		full = full >> i & 1;
		edge = edge >> i & 1;
		asm volatile("" : "+r"(full), "+r"(edge));
		new.bitmap[i] = full * 0xffffffffu | edge * partial;
	}
	patch(skb, skb->AT + NACK_FRAG_SET, &old, &new, sizeof(new), length);
}

static __always_inline struct cut_sizes *find_cut(const struct submessage *s, const __u8 *prefix,
						  const __u8 *entity, __u32 seq_high, __u32 seq_low)
{
	struct cut_key key = {.seq_high = order32(s, seq_high), .seq_low = order32(s, seq_low)};
	__builtin_memcpy(key.prefix, __builtin_assume_aligned(prefix, 4), PREFIX);
	__builtin_memcpy(key.entity, entity, sizeof(key.entity));
	return bpf_map_lookup_elem(&shaperd_ledger, &key);
}

// Translates or hides a NACK_FRAG that counts in a size other than its writer's.
static __always_inline int rewrite_step(struct __sk_buff *skb, __u8 *prefix, int translate)
{
	struct submessage s = {};
	if (!read_submessage(skb, &s, prefix))
		return DONE;
	if (s.kind == INFO_DST) {
		load(skb, skb->AT + 4, prefix, PREFIX);
	} else if (s.kind == NACK_FRAG && !(skb->AT & 1) && skb->AT + NACK_FRAG_FIXED <= skb->MESSAGE_END) {
		struct cut_sizes *cut = find_cut(&s, prefix, s.control.writer, s.control.seq_high, s.control.seq_low);
		if (cut && cut->size != cut->writer_size) {
			if (translate)
				translate_nack(skb, &s, *cut);
			else
				hide_nack(skb, &s);
		}
	}
	step_over(skb, &s);
	return GO_ON;
}

static __noinline int translate_step(struct __sk_buff *skb, __u8 *prefix)
{
	return rewrite_step(skb, prefix, 1);
}

static __noinline int hide_step(struct __sk_buff *skb, __u8 *prefix)
{
	return rewrite_step(skb, prefix, 0);
}

// Reports whether a submessage would mix sizes at a reader of a recut sample.
static __always_inline int clashes(const struct submessage *s, const __u8 *prefix)
{
	if (s->kind != DATA && s->kind != DATA_FRAG)
		return 0;
	struct cut_sizes *cut = find_cut(s, prefix, s->data.writer, s->data.seq_high, s->data.seq_low);
	if (!cut)
		return 0;
	return cut->size != (s->kind == DATA ? cut->writer_size : order16(s, s->data.fragment_size));
}

// Looks for a clash in an unfragmented packet.
static __noinline int packet_step(struct __sk_buff *skb, __u8 *prefix)
{
	struct submessage s = {};
	if (!read_submessage(skb, &s, prefix))
		return DONE;
	if (s.kind == INFO_SRC)
		load(skb, skb->AT + __builtin_offsetof(struct submessage, info_src.prefix), prefix, PREFIX);
	else if (clashes(&s, prefix))
		return FOUND;
	step_over(skb, &s);
	return GO_ON;
}

// Here MESSAGE_END is the last position at which a submessage may start. One in
// the last HEAD bytes of a fragment is left for the next, and read from the seam.
static __noinline int fragment_step(struct __sk_buff *skb, struct train *train)
{
	struct submessage s = {};
	if (skb->AT > skb->MESSAGE_END)
		return DONE;
	if (skb->AT < skb->START) {
		__u64 skip = skb->AT + HEAD - skb->START;
		if (skip & ~(HEAD - 4))
			return DONE;
		asm volatile("" : "+r"(skip)); // keeps the mask, which shows the verifier the bounds
		__builtin_memcpy(&s, (__u32 *)(train->seam + (skip & (HEAD - 4))), HEAD);
	} else if (!load_head(skb, skb->AT, skb->END, &s)) {
		return DONE;
	}
	if (s.kind == INFO_SRC)
		__builtin_memcpy(train->prefix, s.info_src.prefix, PREFIX);
	else if (clashes(&s, train->prefix))
		return FOUND;
	step_over(skb, &s);
	return GO_ON;
}

// Looks for a clash in the next IP fragment of a train.
static __always_inline int fragment_clashes(struct __sk_buff *skb, const struct piece *p, struct train *train)
{
	if (train->seen != p->start || (p->more && p->end < p->start + HEAD) ||
	    !load_head(skb, p->start, p->end, train->seam + HEAD))
		return 0;
	skb->AT = train->next;
	skb->MESSAGE_END = p->end - (p->more ? HEAD : 4);
	if (WALK(fragment_step(skb, train)) == FOUND)
		return 1;
	train->next = skb->AT;
	train->seen = skb->END;
	load(skb, skb->END - HEAD, train->seam, HEAD);
	return 0;
}
