// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Walks the submessages of the RTPS messages in a packet.
#pragma once

#include "hook_ip.h"
#include "rtps_wire.h"

#define RTPX_MAGIC 0x52545058

// As many as fit in a 1500-byte packet, unless most of them carry nothing. The
// time to load the programs grows with it.
#define MAX_SUBMESSAGES 64
// A position beyond any datagram.
#define FAR (1 << 20)

// The first HEAD bytes of a submessage. Numbers are in its own byte order.
struct submessage {
	__u8 kind, flags;
	__u16 length;
	union {
		struct {
			__u8 unused[8], prefix[PREFIX];
		} info_src;
		struct { // DATA and DATA_FRAG
			__u8 unused[8], writer[4];
			__u32 seq_high, seq_low, first_fragment;
			__u16 fragments, fragment_size;
		} data;
		struct { // HEARTBEAT, HEARTBEAT_FRAG and GAP start like NACK_FRAG
			__u8 reader[4], writer[4];
			__u32 seq_high, seq_low, base, bits;
		} control;
	};
} __attribute__((aligned(8)));

_Static_assert(sizeof(struct submessage) == HEAD, "HEAD is one struct submessage");

// The order functions convert either way between the host's byte order and the
// submessage's. They do not branch, since each branch multiplies the verifier's work.
static __always_inline __u32 order32(const struct submessage *s, __u32 v)
{
	__u32 swap = (s->flags & 1) ^ (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
	asm volatile("" : "+r"(swap)); // or clang makes a branch of it
	return v ^ (v ^ __builtin_bswap32(v)) * swap;
}

static __always_inline __u16 order16(const struct submessage *s, __u16 v)
{
	return order32(s, v * 0x10001u);
}

static __always_inline __u32 magic(struct __sk_buff *skb, const struct piece *p)
{
	__be32 word;
	if (p->end < UDP_HEADER + sizeof(word) ||
	    bpf_skb_load_bytes(skb, p->origin + UDP_HEADER, &word, sizeof(word)))
		return 0;
	return bpf_ntohl(word);
}

// A walk keeps its place in skb->cb. The verifier knows nothing of what is read
// from there, so all paths through one step merge before the next; with the same
// numbers on the stack, loading takes seconds.
#define ORIGIN cb[0] // as in struct piece
#define START cb[1]
#define END cb[2]
#define AT cb[3]          // position of the next submessage
#define MESSAGE_END cb[4] // or of what the packet holds of the message

// What a step of a walk returns.
enum { GO_ON, FOUND, DONE };

// Repeats a step until it returns something other than GO_ON. The verifier
// prunes badly in a real loop whose body branches, so the calls are unrolled
// and the step is a function that is not inlined.
#define WALK(step)                                                          \
	({                                                                  \
		int result = GO_ON;                                         \
		_Pragma("unroll") for (int i = 0; i < MAX_SUBMESSAGES; i++) \
			if ((result = (step)) != GO_ON)                     \
				break;                                      \
		result;                                                     \
	})

static __always_inline void start_walk(struct __sk_buff *skb, const struct piece *p)
{
	skb->ORIGIN = p->origin;
	skb->START = p->start;
	skb->END = p->end;
	skb->AT = skb->MESSAGE_END = UDP_HEADER;
}

static __always_inline int load(struct __sk_buff *skb, __u32 at, void *to, __u32 size)
{
	return !bpf_skb_load_bytes(skb, skb->ORIGIN + at, to, size);
}

// Copies HEAD bytes from a position, or as many as lie before end.
static __always_inline int load_head(struct __sk_buff *skb, __u32 at, __u32 end, void *to)
{
	__u64 last = end - at - 1, beyond = (HEAD - 1 - last) >> 63;
	asm volatile("" : "+r"(beyond)); // or clang makes a branch of it
	return load(skb, at, to, ((last | beyond * (HEAD - 1)) & (HEAD - 1)) + 1);
}

static __always_inline void step_over(struct __sk_buff *skb, const struct submessage *s)
{
	__u32 length = order16(s, s->length);
	if (!length && s->kind != PAD && s->kind != INFO_TS)
		length = FAR; // it runs to the end of the message
	skb->AT += 4 + length;
}

// Reads the submessage at AT, first opening the packet's next message if need be,
// whose sender goes to prefix. A packet that is yet to be segmented, or was
// merged on receipt, holds a message every gso_size bytes.
static __always_inline int read_submessage(struct __sk_buff *skb, struct submessage *s, __u8 *prefix)
{
	if (skb->AT + 4 > skb->MESSAGE_END) {
		__u32 at = skb->MESSAGE_END, end = at + skb->gso_size;
		if (end == at || end > skb->END)
			end = skb->END;
		if (at + RTPS_HEADER + 4 > end || !load(skb, at + RTPS_PREFIX, prefix, PREFIX))
			return 0;
		skb->AT = at + RTPS_HEADER;
		skb->MESSAGE_END = end;
	}
	asm volatile("" ::: "memory"); // reads cb afresh
	return load_head(skb, skb->AT, skb->MESSAGE_END, s);
}
