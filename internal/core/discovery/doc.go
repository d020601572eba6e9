// Package discovery names the writers and readers behind RTPS traffic.
//
// A Table learns from the SPDP and SEDP that cross an interface, and keeps
// track of how much of each participant's SEDP history it has seen. SEDP is not
// repeated once acknowledged, so Ask fetches what went by before the daemon
// started, from the nodes or their discovery server, through a short-lived
// participant of its own.
//
// That participant asks this host, containers whose traffic it forwards, and hosts
// or groups with which RTPS is being exchanged on a shaped interface: at the ports
// that the traffic shows, and the first ten well-known ones of each domain in use.
// Its own port is fixed, because Cyclone DDS remembers each unicast peer until it
// exits, and restarts must add no more. A Cyclone DDS node with a domain tag, or a
// node on ports of its own choice, is asked only after its next announcement.
//
// A reader is a writer's subscriber if it is on another host and their domain, topic,
// type name, partition, reliability and durability agree. An endpoint goes when it or
// its participant is disposed, or 1.5 s after the participant's lease has run out with
// no traffic. One that returns within 10 minutes has its endpoints back at once.
package discovery
