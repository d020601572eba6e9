package view

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
)

// MaxNodes is how many nodes a list names before it ends in a count: every node writes /rosout.
const MaxNodes = 3

func topics(all []status.Topic, showIdle bool) string {
	t := table{{"TOPIC", ">OFFERED", ">SENT", ">HZ IN", ">HZ OUT", ">SAMPLES", ">ACKED", ">QUEUED", ">DELAY", "DROPS"}}
	add := func(name string, acks status.Acknowledgements, f status.Traffic) {
		t.add(name, BitRate(f.OfferedBitRate), BitRate(f.SentBitRate), Number(f.OfferedHz), Number(f.SentHz),
			strconv.FormatUint(f.SentSamples, 10), Acknowledged(acks, f), strconv.Itoa(f.QueuedSamples), Delay(f.QueueDelaySeconds), Drops(f.Drops))
	}
	groups, hidden := status.Groups(all), 0
	slices.SortStableFunc(groups, func(a, b status.Group) int { return cmp.Compare(a.Name, b.Name) })
	for _, g := range groups {
		if g.Idle && !showIdle {
			hidden++
			continue
		}
		add(g.Name, g.Acknowledgements, g.Traffic)
		t.add("  " + About(g.Topic))
		if g.Rule != nil || g.Controller != "" {
			t.add("  " + Rule(g.Topic))
		}
		if Unasked(g.Traffic) {
			t.add(fmt.Sprintf("  the writer has yet to ask its readers to acknowledge the last %d", g.UnaskedSamples))
		}
		if g.CopyPackets > 0 {
			t.add(fmt.Sprintf("  %.0f%% copies against loss", 100*float64(g.CopyPackets)/float64(max(g.SentPackets, g.CopyPackets))))
		}
		for _, sub := range g.Subscribers {
			if sub.Polled {
				add(fmt.Sprintf("  %s polled, %d left", sub.Address, sub.Remaining), sub.Acknowledgements, sub.Traffic)
			} else if len(g.Subscribers) > 1 {
				add("  "+sub.Address, sub.Acknowledgements, sub.Traffic)
			}
		}
	}
	if hidden == 0 {
		return t.String()
	}
	return t.String() + fmt.Sprintf("Idle topics, services and actions: %d, which --all shows.\n", hidden)
}

// About is one line on what a topic is, and which nodes write and read it.
func About(t status.Topic) string {
	text := Type(t)
	if t.Kind == status.KindService || t.Kind == status.KindAction {
		text = string(t.Kind) + " " + text
	} else if qos := Reliability(t); qos != "-" {
		text += ", " + qos
	}
	var route, readers []string
	for _, sub := range t.Subscribers {
		readers = status.Union(readers, sub.Nodes...)
	}
	if len(t.Nodes) > 0 {
		route = append(route, "from "+Nodes(t.Nodes))
	}
	if len(readers) > 0 {
		route = append(route, "to "+Nodes(readers))
	}
	if route == nil {
		return text
	}
	return text + ", " + strings.Join(route, " ")
}

// Type names a topic's type, as ROS does if it is ROS's.
func Type(t status.Topic) string { return cmp.Or(t.ROSType, t.Type, "type unknown") }

// Nodes lists the first few of some nodes.
func Nodes(names []string) string {
	if len(names) > MaxNodes {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:MaxNodes-1], ", "), len(names)-MaxNodes+1)
	}
	return strings.Join(names, ", ")
}

// Rule says which rule applies to a topic, and which controller if that is not the rule's.
func Rule(t status.Topic) string {
	text := "no rule"
	if t.Rule != nil {
		text = "rule " + t.Rule.Match + ": " + t.Rule.Effect
	}
	if controller := "controller " + t.Controller; t.Controller != "" && !strings.Contains(text, controller) {
		text += "; " + controller
	}
	return text
}

// Acknowledged spells how many samples readers have acknowledged, or why there is no such count.
func Acknowledged(acks status.Acknowledgements, t status.Traffic) string {
	if acks == status.AcksCounted || acks == "" && t.AcknowledgedSamples > 0 {
		return strconv.FormatUint(t.AcknowledgedSamples, 10)
	}
	return cmp.Or(string(acks), "-")
}

// Unasked reports whether acknowledgements lag by over a second because nobody asks for them.
func Unasked(t status.Traffic) bool { return float64(t.UnaskedSamples) > max(t.SentHz, 1) }

// Reliability names a topic's reliability, which only discovery tells.
func Reliability(t status.Topic) string {
	switch {
	case t.Reliable:
		return "reliable"
	case t.DDSName == "":
		return "-"
	}
	return "best-effort"
}
