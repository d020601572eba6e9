package doctor

import (
	"slices"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

// The shares of the time from which a full socket holds its publisher back for
// good, and in bursts.
const blockedShare, burstShare = 0.5, 0.2

func blocked(s evidence.Sender) bool { return s.Full >= blockedShare && s.Busy >= standing }

// publishers finds those whose write() waits. The link then shows only what
// fits, and not what they mean to send.
func (x *exam) publishers() {
	reported := 0
	for _, s := range x.link.Senders {
		// The socket is the whole process's, so its heaviest topic is the one to name.
		names := slices.DeleteFunc(ddsNames(x.link.Sent), func(name string) bool { return !slices.Contains(s.Topics, name) })
		heaviest := append(names, "")[0]
		who := say("The publisher of %s%s", topic(heaviest), x.publisher(heaviest, s))
		if heaviest == "" {
			who = say("A publisher%s", x.publisher(heaviest, s))
		}
		f := Finding{Code: BlockedPublisher, Topics: names, Step: x.shapeStep(x.link.Name, "take each sample at once, so that publishing does not wait"),
			Text: who + " is being blocked. That slows it down for subscribers on this host too."}
		switch late := x.link.Late[heaviest]; {
		case reported == mostNamed:
			return
		case blocked(s):
			f.Evidence = []string{say("Its send buffer was backed up %s of the time. The link shows only what fits, not what it means to send.", percent(s.Full))}
			if x.shaped != nil {
				f.Step = Step{Next: "Its packets wait where shaperd does not see them: for a dead address, or on another interface. To list dead addresses:",
					Command: "ip neighbour show nud incomplete nud failed"}
			}
		case x.shaped != nil:
			continue
		case late >= longDelay && (x.found(Overloaded) || x.found(Loss)):
			f.Evidence = []string{say("Its samples began to leave %s after they were published, as when a reliable publisher waits for its subscribers.", span(late))}
		case s.Full >= burstShare && len(x.report.Findings) == 0:
			f.Text = who + " waits for the link at each burst, and small topics wait behind it. On average it fits."
			f.Evidence = []string{say("It had packets waiting %s of the time, and its send buffer was backed up %s of the time.", percent(s.Busy), percent(s.Full))}
			x.note(f)
			return
		default:
			continue
		}
		if name := first(names, func(name string) bool { return name != heaviest && x.link.Late[name] >= feltDelay/5 }); name != "" {
			f.Evidence = append(f.Evidence, say("%s, from the same process, left %s after it was published.", topic(name), span(x.link.Late[name])))
		}
		x.find(f)
		reported++
	}
}

// publisher returns the node or else the process, in brackets, if either is known.
func (x *exam) publisher(ddsName string, s evidence.Sender) string {
	writer := first(x.Endpoints, func(e evidence.Endpoint) bool { return e.Writer && e.Local && e.Topic == ddsName })
	switch {
	case writer.Node != "":
		return " (node " + writer.Node + ")"
	case s.Process != "":
		return " (" + s.Process + ")"
	}
	return ""
}
