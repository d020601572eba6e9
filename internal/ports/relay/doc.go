// Package relay is a way into the pipeline that needs no privileges: a UDP
// socket whose datagrams go on to a fixed list of destinations.
//
// The pipeline works on IP packets, so Read puts made-up IP and UDP headers on
// each datagram, once for each destination, and Queue takes them off again.
//
// Its datagrams are whole, so the gate can end only those that no HEARTBEAT follows. It
// has the gate only with CAP_BPF and CAP_PERFMON, and no guard after a crash. It ignores
// datagrams from itself and from its destinations, which would loop.
package relay
