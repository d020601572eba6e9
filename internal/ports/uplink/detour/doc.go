// Package detour is the kernel's side of the mirred hook, and the forwarding that
// stands in for the BPF programs which that hook does without.
//
// Plain tc filters send packets round by two veth pairs, at whose far ends packet
// sockets take them and put them back:
//
//	uplink egress:  RTPS, and UDP fragments  -> Out.near -> Out.far -> Passage
//	uplink qdisc    <- Out.near <- Out.far   <- the Passage, and the port's sender
//	uplink ingress: answers to recut samples -> In.near  -> In.far  -> Passage
//	the IP stack    <- In.near  <- In.far    <- the Passage
//
// A filter has no memory, so it cannot tell whose a later IP fragment is. The
// Passage sends on at once whatever is not RTPS. Nor has a filter a clock, so the
// lease and the ledger are in a Table that two processes share, along with the
// sockets: the daemon runs the Passage while the lease lasts, and else its keeper.
//
// The way back is a veth because no other device leaves a packet charged to its
// socket, which is how the sender knows the host's backlog.
package detour
