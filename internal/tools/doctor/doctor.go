// Package doctor says what is wrong with a host's DDS traffic, and what to do.
// It only reasons: package evidence does the looking.
//
// Its sentences are for somebody who knows ROS and not RTPS. A finding is
// something that harms the application now. What is harmless for the present,
// or what shaperd has cured, is a note.
package doctor

import (
	"slices"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

// A Report is the diagnosis of one interface. Its JSON is a released interface,
// but the words of its sentences may change.
type Report struct {
	Interface string    `json:"interface"`
	Seconds   float64   `json:"seconds"`
	Well      bool      `json:"well"` // there are no findings
	Summary   string    `json:"summary"`
	Shaperd   Shaperd   `json:"shaperd"`
	Findings  []Finding `json:"findings"` // causes before their effects
	Notes     []Finding `json:"notes"`
}

// Shaperd says what the daemon does on the interface.
type Shaperd struct {
	Running bool   `json:"running"`
	Shaping bool   `json:"shaping"`
	Helping bool   `json:"helping"`
	Text    string `json:"text"`
}

// A Finding is one matter, with its evidence and the next step.
type Finding struct {
	Code     Code     `json:"code"`
	Text     string   `json:"text"`
	Evidence []string `json:"evidence,omitempty"`
	Topics   []string `json:"topics,omitempty"`
	Step
}

// A Step is what to do next.
type Step struct {
	Next    string `json:"next,omitempty"`
	Config  string `json:"config,omitempty"` // lines for shaperd's config
	Command string `json:"command,omitempty"`
}

// A Code is the kind of a finding or a note.
type Code string

// The codes.
const (
	Overloaded       Code = "overloaded"
	BlockedPublisher Code = "blocked_publisher"
	Delay            Code = "delay"
	Loss             Code = "loss"
	IPFragments      Code = "ip_fragments"
	MTU              Code = "mtu"
	BestEffort       Code = "best_effort_too_large"
	OtherInterface   Code = "other_interface"
	InVPN            Code = "vpn"
	InVLAN           Code = "vlan"
	OverZenoh        Code = "zenoh"
	OverTCP          Code = "tcp"
	NoDDS            Code = "no_dds"
	DeadAddress      Code = "dead_address"
	SentTwice        Code = "sent_twice"
	UnreadMulticast  Code = "unread_multicast"
	UnmatchedRule    Code = "unmatched_rule"
	BadConfig        Code = "config"
	QoS              Code = "qos"
	KernelLacks      Code = "kernel"
	NotShaped        Code = "not_shaped"
	RateTooHigh      Code = "rate_too_high"
	DaemonTrouble    Code = "daemon"
	Unseen           Code = "unseen" // what could not be measured
)

// An exam is a report in the making.
type exam struct {
	*evidence.Evidence
	report Report
	link   *evidence.Interface
	shaped *shaped // nil unless the daemon shapes the interface
}

// Diagnose judges the named interface or, for "", the one that the daemon
// shapes or that carries DDS. It fails only if it cannot tell which that is.
func Diagnose(e *evidence.Evidence, name string) (*Report, error) {
	link, err := subject(e, name)
	if err != nil {
		return nil, err
	}
	x := &exam{Evidence: e, link: link, shaped: shapedOn(e, link.Name)}
	x.report = Report{Interface: link.Name, Seconds: e.Seconds, Findings: []Finding{}, Notes: []Finding{}}
	for _, check := range []func(){
		x.kernel, x.daemon, x.elsewhere, x.deadAddresses, x.unreadMulticast, x.load, x.loss, x.publishers, x.qos, x.rules, x.blindSpots,
	} {
		check()
	}
	x.report.Well, x.report.Summary, x.report.Shaperd = len(x.report.Findings) == 0, x.summary(), x.help()
	return &x.report, nil
}

func (x *exam) find(f Finding) { x.add(true, f) }
func (x *exam) note(f Finding) { x.add(false, f) }

// add reports a finding if it is harmful, and otherwise a note.
func (x *exam) add(harmful bool, f Finding) {
	f.Evidence = slices.DeleteFunc(f.Evidence, func(s string) bool { return s == "" })
	f.Topics = slices.Clone(f.Topics)
	for i, ddsName := range f.Topics {
		f.Topics[i] = status.TopicName(ddsName)
	}
	if harmful {
		x.report.Findings = append(x.report.Findings, f)
	} else {
		x.report.Notes = append(x.report.Notes, f)
	}
}

func (x *exam) found(code Code) bool {
	return slices.ContainsFunc(x.report.Findings, func(f Finding) bool { return f.Code == code })
}

func (x *exam) summary() string {
	l := x.link
	text := say("In %.0f s %s ", x.Seconds, l.Name)
	switch out, in := sent(l), total(l.Received); {
	case out == 0 && in == 0:
		return text + "carried no DDS samples."
	case out >= in:
		text += say("sent %s of DDS", rate(out))
	default:
		text += say("received %s of DDS", rate(in))
	}
	if i := slices.IndexFunc(l.Peers, answers); i >= 0 {
		p := &l.Peers[i]
		return text + say(". Pings to %s took %s, and %d of %d came back.", p.Addr, span(p.UsualTrip), pings(p).Sent-pings(p).Lost, pings(p).Sent)
	}
	return text + "."
}

// blindSpots says what the watch could not tell.
func (x *exam) blindSpots() {
	for _, p := range x.link.Peers {
		if p.Heard && !answers(p) && p.AckDelay == 0 {
			why := "answers no ping"
			if p.Small.Sent == 0 {
				why = "was not pinged"
			}
			x.note(Finding{Code: Unseen, Text: say("%s %s and acknowledged no sample, so loss and delay on the way to it are unknown.", p.Addr, why)})
			break
		}
	}
	if len(x.link.Peers) > 0 && len(x.report.Findings) == 0 {
		if p := x.link.Peers[0]; p.Received > p.Sent {
			x.note(Finding{Code: Unseen, Text: say("Most samples come from %s. Whether they queue, or their publisher is blocked, shows only there.", p.Addr),
				Step: Step{Next: say("Run this on %s too:", p.Addr), Command: "sudo shaperd doctor"}})
		}
	}
	if x.Asked && slices.Contains(ddsNames(x.link.Sent), "") {
		x.note(Finding{Code: Unseen, Text: "Some nodes did not tell the names of their topics. Their discovery may be secured, static or firewalled, or the watch too short."})
	}
	if x.link.Sealed > 0 {
		x.note(Finding{Code: Unseen, Text: say("%s is protected by DDS Security, so its topics cannot be told.", rate(x.link.Sealed))})
	}
	if x.Missed > 0 {
		x.note(Finding{Code: Unseen, Text: say("%d packets went by too fast to be looked at, so the true rates are higher.", x.Missed)})
	}
}
