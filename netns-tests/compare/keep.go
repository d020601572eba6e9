package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// keep saves the robot's cable, each write and delivery, and shaperd's log and
// status if it ran, in files whose names start with prefix.
func keep(prefix string, capture *lab.Capture, shaperd *lab.Daemon, r *run) {
	capture.Stop()
	pcap, err := os.ReadFile(capture.Path)
	save := func(suffix string, content []byte) {
		err = errors.Join(err, os.WriteFile(prefix+suffix, content, 0o644))
	}
	save(".pcap", pcap)
	var events []byte
	for i, v := range r.seen {
		events = fmt.Appendf(events, "reader %d: matched %v, left %v, liveliness lost %v, got %v\n", i, v.matched, v.left, v.losses, v.got)
		for _, w := range v.written {
			events = fmt.Appendf(events, "%d %.4f wrote %d, key %d, in %v\n", i, w.At.Seconds(), w.Seq, w.Key, w.Took)
		}
		for _, s := range v.got {
			events = fmt.Appendf(events, "%d %.4f got %d, key %d, aged %v\n", i, s.At.Seconds(), s.Seq, s.Key, s.Age)
		}
	}
	save(".samples", events)
	if shaperd != nil {
		save(".log", []byte(shaperd.Stderr()))
		status, failure := json.MarshalIndent(shaperd.Status(), "", " ")
		err = errors.Join(err, failure)
		save(".json", status)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare: keep a run:", err)
	}
}
