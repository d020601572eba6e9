package doctor

import (
	"slices"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/rtps"
)

// maxWriters bounds the writers of one topic that each reader is compared with.
const maxWriters = 64

// qos finds settings that will disappoint on this link.
func (x *exam) qos() {
	writers := map[string][]evidence.Endpoint{}
	for _, e := range x.Endpoints {
		if e.Writer {
			writers[e.Topic] = append(writers[e.Topic], e)
		}
	}
	var told []string
	for _, e := range x.Endpoints {
		if len(told) == mostNamed {
			return
		}
		var f Finding
		if e.Writer && e.Local {
			f = x.strained(e)
		} else if !e.Writer && len(writers[e.Topic]) <= maxWriters {
			f = unserved(e, writers[e.Topic])
		}
		if f.Text != "" && !slices.Contains(told, e.Topic) {
			f.Code, f.Topics, told = QoS, []string{e.Topic}, append(told, e.Topic)
			x.find(f)
		}
	}
}

func place(e evidence.Endpoint) string {
	where := "on " + e.Addr.String()
	if e.Local {
		where = "on this host"
	}
	if e.Node != "" {
		return e.Node + " " + where
	}
	return where
}

// unserved reports a reader that no writer matches, though one across the link has its topic.
func unserved(r evidence.Endpoint, writers []evidence.Endpoint) (f Finding) {
	for _, w := range writers {
		var why, next string
		switch {
		case w.Domain != r.Domain && w.Domain != rtps.UnknownDomain && r.Domain != rtps.UnknownDomain:
			continue
		case w.Type != r.Type:
			why, next = say("takes the type %s, and the publisher %s sends %s", r.Type, place(w), w.Type), "Give both the same message type."
		case r.Reliable && !w.Reliable:
			why, next = say("asks for reliable delivery, and the publisher %s is best effort", place(w)), "Make the subscriber best effort (the sensor-data QoS), or the publisher reliable."
		case r.Durable && !w.Durable:
			why, next = say("is transient local, and the publisher %s is volatile", place(w)), "Make the subscriber volatile, or the publisher transient local."
		default:
			return Finding{}
		}
		if w.Local != r.Local {
			f = Finding{Text: say("A subscriber gets nothing of %s, because it does not match the publisher.", topic(r.Topic)),
				Evidence: []string{say("The subscriber %s %s.", place(r), why)}, Step: Step{Next: next}}
		}
	}
	return f
}

// strained reports a writer that asks for more than the link gives.
func (x *exam) strained(w evidence.Endpoint) Finding {
	for _, p := range x.link.Peers {
		if !slices.Contains(p.Topics, w.Topic) {
			continue
		}
		// The queue is on the way there, so only the bare round trip is halved.
		age := x.link.Late[w.Topic] + p.LeastTrip/2 + queued(&p)
		if congested(&p) {
			age += p.LeastTrip / 2
		}
		takes := []string{say("A sample takes about %s to reach %s.", span(age), p.Addr)}
		switch {
		case w.Lifespan > 0 && age > w.Lifespan:
			return Finding{Text: say("Samples of %s expire on the way: their lifespan is %s.", topic(w.Topic), span(w.Lifespan)),
				Evidence: takes, Step: Step{Next: "Give the publisher a longer lifespan, or none."}}
		case w.ManualLease > 0 && age > w.ManualLease:
			return Finding{Text: say("Subscribers may take the publisher of %s for dead: its liveliness lease is %s.", topic(w.Topic), span(w.ManualLease)),
				Evidence: takes, Step: Step{Next: "Give the publisher and its subscribers a longer lease."}}
		case w.Reliable && w.History == rtps.KeepAll && x.shaped == nil && slices.ContainsFunc(x.report.Findings, func(f Finding) bool {
			return f.Code == Overloaded && slices.Contains(f.Topics, topic(w.Topic))
		}):
			return Finding{Text: say("%s is KEEP_ALL, so on a link that it overloads it must either stall its publisher or arrive ever later.", topic(w.Topic)),
				Step: Step{Next: "Make the publisher KEEP_LAST, or let shaperd drop what is stale with this in its config:", Config: ruleLines(w.Topic, "max_age: 500ms")}}
		}
	}
	return Finding{}
}
