// Package shaper decides which queue sends the next packet on a link, and when.
//
// The caller keeps the queues and builds the packets. It tells a [Scheduler]
// which of its [Flow]s have something to send, and pulls:
//
//	for f := s.Next(now); f != nil; f = s.Next(now) {
//		// Put bytes from f's queue in a packet, then:
//		f.Took(n)
//		f.Ready(now, head) // or f.Idle(now)
//		// Fill the rest from s.Companion(now) in the same way, send, then:
//		s.Sent(now, cost)
//	}
//	// Sleep until s.Wake(now), or until more arrives.
//
// A packet passes up to three limits: the token bucket of its flow's
// [Controller], the [Rate] of its [Destination], and the rate of the link. A
// rate is never exceeded by more than 2 ms of it or two packets, whichever is
// more, unless [Destination.SetBatch] allows it, and a wake-up that is 0.5 ms
// late loses none of it.
//
// Of the flows that may send, urgent ones go first, then the highest priority.
// Within a priority, destinations get equal bytes, and so do the flows of each.
// A flow that uses less than its share goes ahead of those that use all of theirs.
//
// Time is an argument: a reading, not negative, of any monotonic clock. The
// package starts no goroutine and allocates nothing for a packet, and the cost
// of a packet grows at most with the logarithm of the number of flows.
//
// # Buckets
//
// A replenishment adds, caps, sends, then leaks. A periodic controller has its first
// when it starts, and a trigger is one more that does not move the others.
//
//   - The leak waits for the link: nothing leaks until the queue is empty, and samples
//     that join it meanwhile may use the tokens left, unless a token is a whole batch.
//   - A message over BytesPerToken leaves on one token, and puts the bucket in debt.
//   - A new destination's bucket stands as an idle one would, or as the emptiest that
//     was forgotten, so leaving and returning gains nothing.
//   - Replenishments that the caller was late for still count, up to MaxTokens.
//   - Where a token is a packet, the controller's scheduling alone picks the flow. Under
//     EDF with equal budgets a small sample therefore waits behind a large one.
package shaper
