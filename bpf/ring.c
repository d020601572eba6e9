//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The TUN's socket filter where there is no poll gate.

#include "ring.h"

char __license[] SEC("license") = "Dual MIT/GPL";

SEC("socket")
int ring_filter(struct __sk_buff *skb)
{
	return ring_deliver(skb, skb->len);
}
