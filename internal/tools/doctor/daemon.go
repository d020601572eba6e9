package doctor

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const reload = "sudo shaperd reload"

// fallenBehind is a wait in shaperd's queue that no burst explains.
const fallenBehind = time.Second

// shaped is what the daemon did on one interface during the watch.
type shaped struct {
	status.Link // with counts over the watch
	topics      []shapedTopic
	seconds     float64
}

// A shapedTopic is a topic on its way to one host, with counts over the watch.
type shapedTopic struct {
	ddsName string
	status.Subscriber
	waited time.Duration // at the start
}

// shapedOn returns nil unless a daemon shapes the interface.
func shapedOn(e *evidence.Evidence, name string) *shaped {
	if e.Daemon == nil || e.Daemon.After.Observe {
		return nil
	}
	link := func(s *status.Status) status.Link {
		return first(s.Links, func(l status.Link) bool { return l.Name == name && l.Hook != "" })
	}
	before, after := &e.Daemon.Before, &e.Daemon.After
	s := &shaped{Link: link(after), seconds: after.UptimeSeconds - before.UptimeSeconds}
	if s.Name == "" {
		return nil
	}
	s.Traffic = since(link(before).Traffic, s.Traffic)
	earlier := map[[2]string]status.Traffic{}
	for _, t := range before.Topics {
		for _, sub := range t.Subscribers {
			if sub.Link == name {
				earlier[[2]string{t.DDSName, sub.Address}] = sub.Traffic
			}
		}
	}
	for _, t := range after.Topics {
		for _, sub := range t.Subscribers {
			if was := earlier[[2]string{t.DDSName, sub.Address}]; sub.Link == name {
				sub.Traffic = since(was, sub.Traffic)
				s.topics = append(s.topics, shapedTopic{t.DDSName, sub, seconds(was.QueueDelaySeconds)})
			}
		}
	}
	slices.SortStableFunc(s.topics, func(a, b shapedTopic) int { return cmp.Compare(b.OfferedBytes, a.OfferedBytes) })
	return s
}

// first returns the first that matches, or the zero value.
func first[T any](list []T, match func(T) bool) (found T) {
	if i := slices.IndexFunc(list, match); i >= 0 {
		found = list[i]
	}
	return found
}

// since takes earlier counts from those that are used here.
func since(was, t status.Traffic) status.Traffic {
	counts := func(t *status.Traffic) []*uint64 {
		d := &t.Drops
		return []*uint64{&t.OfferedSamples, &t.OfferedBytes, &t.SentSamples, &t.SentPackets, &t.RepairPackets, &t.CopyPackets,
			&d.Superseded, &d.KeepLatest, &d.MaxAge, &d.MaxHz, &d.EveryNth, &d.Unpolled, &d.Unread, &d.Duplicate, &d.Memory, &d.Limit, &d.Overrun, &d.Send}
	}
	for i, earlier := range counts(&was) {
		*counts(&t)[i] -= min(*earlier, *counts(&t)[i])
	}
	return t
}

// copies returns how often each packet of a topic was sent. s may be nil.
func (s *shaped) copies(ddsName string) float64 {
	if s == nil {
		return 1
	}
	t := first(s.topics, func(t shapedTopic) bool { return t.ddsName == ddsName && t.SentPackets > t.CopyPackets })
	return max(float64(t.SentPackets)/float64(max(t.SentPackets-t.CopyPackets, 1)), 1)
}

// triesCopies reports whether shaperd copies a topic, or has no room to. s may be nil.
func (s *shaped) triesCopies(ddsName string) bool {
	return s != nil && slices.ContainsFunc(s.topics, func(t shapedTopic) bool { return t.ddsName == ddsName && t.CopyPackets+t.Drops.Superseded > 0 })
}

// shapeStep returns the way to have shaperd shape an interface, and so do something.
func (x *exam) shapeStep(name, do string) Step {
	run, can := "sudo shaperd run --interface "+argument(name), "shaperd can "+do+". "
	switch {
	case x.Daemon == nil:
		return Step{Next: can + "Start it:", Command: run}
	case x.Daemon.After.Observe:
		return Step{Next: can + "Start it again, without --observe:", Command: run}
	}
	return Step{Next: can + say("Start it again with --interface %s, or add this to its config:", argument(name)), Config: interfaceLines(name), Command: reload}
}

func reloadStep(advice, lines string) Step {
	if lines == "" {
		return Step{Next: advice + "."}
	}
	return Step{Next: advice + ". Put this in shaperd's config:", Config: lines, Command: reload}
}

// daemon finds what is wrong with shaperd itself.
func (x *exam) daemon() {
	logs := Step{Next: "See its log:", Command: "journalctl -u shaperd -n 20"}
	switch l := x.link; {
	case x.DaemonTrouble != "":
		x.find(Finding{Code: DaemonTrouble, Text: "shaperd could not be asked how it is doing.", Evidence: []string{say("%s.", x.DaemonTrouble)}, Step: logs})
	case x.Daemon == nil && l.Attached:
		x.note(Finding{Code: Unseen, Text: say("A shaperd holds %s, but answers on another socket, so what it cures may be reported as a problem.", l.Name),
			Step: Step{Next: "Give its --socket."}})
	case x.Daemon != nil && x.shaped == nil && !x.Daemon.After.Observe && useOf(l) == published:
		// One that is busy with relays or another interface may be meant to leave this one alone.
		busy := slices.ContainsFunc(x.Daemon.After.Links, func(o status.Link) bool { return o.Kind == "relay" || o.OfferedHz > 0 })
		x.add(!busy, Finding{Code: NotShaped, Text: say("shaperd is running, but does not shape %s, by which DDS leaves.", l.Name),
			Evidence: []string{say("%s sent %s%s.", l.Name, rate(sent(l)), of(ddsNames(l.Sent)))}, Step: x.shapeStep(l.Name, "shape it")})
	case x.shaped == nil:
	case x.shaped.Drops.Memory > 0:
		x.find(Finding{Code: DaemonTrouble, Text: "shaperd has run out of room for its queues, and drops samples that it should keep.",
			Evidence: []string{say("It dropped %d for lack of memory.", x.shaped.Drops.Memory)},
			Step:     reloadStep("If the overload comes in bursts, give it more", "limits:\n  memory: "+config.FormatSize(max(2*x.Daemon.After.Memory.LimitBytes, 64<<20))+"\n")})
	case 100*(x.shaped.Drops.Overrun+x.shaped.Drops.Send+x.shaped.Drops.Limit) > x.shaped.SentPackets:
		d := x.shaped.Drops
		x.find(Finding{Code: DaemonTrouble, Text: "shaperd itself loses traffic.", Step: logs,
			Evidence: []string{say("It lost %d packets for lack of CPU, %d that the kernel refused, and %d past its limits.", d.Overrun, d.Send, d.Limit)}})
	}
}

// shapedLoad finds the delay that is left beside shaperd.
func (x *exam) shapedLoad(p *evidence.Peer) {
	s := x.shaped
	fixed, local := s.Rate.Source == "fixed" && s.Rate.BitsPerSecond > 0, x.localQueue()
	// A queue that a burst has filled drains slowly under a load that nearly fills the link.
	nearlyFull := p.Capacity > 0 && p.Sent >= 0.75*p.Capacity && p.UsualTrip >= longDelay && s.Drops.Superseded > 0
	switch {
	case fixed && (congested(p) || nearlyFull || local != "") && p.Capacity < s.Rate.BitsPerSecond:
		f := Finding{Code: RateTooHigh, Text: say("shaperd's fixed rate of %s is more than the link carries, so packets queue where it cannot help.", rate(s.Rate.BitsPerSecond)),
			Evidence: []string{local, trip(p)},
			Step:     Step{Next: "Leave out --rate, so that it follows the link. In a config, that is:", Config: interfaceLines(s.Name, "rate: auto")}}
		if p.Capacity > 0 {
			f.Evidence = append(f.Evidence, say("The link to %s carries about %s.", p.Addr, rate(p.Capacity)))
		}
		x.find(f)
	case congested(p) && p.Capacity > 0 && (queued(p) >= leftDelay || p.Sent >= overflow*p.Capacity && p.UsualTrip >= slowAnswer):
		x.find(Finding{Code: Overloaded, Text: say("%s is overloaded, and shaperd has not found its rate.", s.Name),
			Evidence: []string{say("It sent %s toward %s, and the link carries about %s.", rate(p.Sent), p.Addr, rate(p.Capacity)), trip(p)},
			Step:     reloadStep("If it has only just started, look again. Otherwise give it the rate", interfaceLines(s.Name, "rate: "+config.FormatRate(max(int64(full*p.Capacity/1e3), 1)*1e3)))})
	default:
		x.delay(p)
	}
	behind := first(s.topics, func(t shapedTopic) bool {
		// The queue of one large sample, or of one burst, is gone by the end.
		wait := seconds(t.QueueDelaySeconds)
		return max(wait, x.link.Late[t.ddsName]) >= fallenBehind && min(wait, t.waited) > 0 && t.OfferedSamples > 1 &&
			!t.Controlled && !t.Polled && t.Drops.Superseded+t.Drops.KeepLatest+t.Drops.MaxAge == 0
	})
	if behind.Link != "" {
		x.find(Finding{Code: QoS, Topics: []string{behind.ddsName},
			Text:     say("%s arrives late. It offers more than the link carries, and its QoS (such as KEEP_ALL) lets no sample be dropped.", topic(behind.ddsName)),
			Evidence: []string{say("Its samples leave this host %s after they are published.", span(max(seconds(behind.QueueDelaySeconds), x.link.Late[behind.ddsName])))},
			Step:     reloadStep("Publish less, or let shaperd drop what is stale", ruleLines(behind.ddsName, "max_age: 500ms"))})
	}
}

// help says whether shaperd is helping, and how.
func (x *exam) help() Shaperd {
	out, s := Shaperd{Running: x.Daemon != nil || x.DaemonTrouble != "" || x.link.Attached, Shaping: x.shaped != nil}, x.shaped
	switch {
	case !out.Running:
		out.Text = "shaperd is not running."
	case x.Daemon == nil:
		out.Text = "shaperd seems to be running, but could not be asked."
	case x.Daemon.After.Observe:
		out.Text = "shaperd is not helping: it only observes (--observe)."
	case s == nil:
		out.Text = say("shaperd is not helping: it does not shape %s.", x.link.Name)
	default:
		deeds := x.deeds()
		if out.Helping = len(deeds) > 0 && !x.found(RateTooHigh); out.Helping {
			out.Text = "shaperd is helping. " + strings.Join(deeds, " ")
		} else if len(x.report.Findings) > 0 {
			out.Text = say("shaperd shapes %s, but that does not cure what follows.", s.Name)
		} else {
			out.Text = say("shaperd shapes %s, and has had nothing to put right.", s.Name)
		}
	}
	return out
}

func (x *exam) deeds() (deeds []string) {
	s := x.shaped
	did := func(count uint64, format string) {
		if count > 1 {
			deeds = append(deeds, say(format, count))
		}
	}
	// One sample in a hundred may give way on any link.
	if t := first(s.topics, func(t shapedTopic) bool { return 100*t.Drops.Superseded > t.OfferedSamples }); t.Link != "" {
		deeds = append(deeds, say("%s offers %s, more than fits, so shaperd sends its newest samples: %s of %s. The publisher is not held up.",
			topic(t.ddsName), rate(8*float64(t.OfferedBytes)/s.seconds), often(float64(t.SentSamples)/s.seconds), often(float64(t.OfferedSamples)/s.seconds)))
		var prompt []string
		for _, t := range s.topics {
			if t.SentSamples > 0 && t.Drops.Superseded == 0 && x.link.Late[t.ddsName] < feltDelay && !slices.Contains(prompt, t.ddsName) {
				prompt = append(prompt, t.ddsName)
			}
		}
		if len(prompt) > 0 && !x.found(Delay) && !x.found(Overloaded) {
			deeds = append(deeds, say("It keeps %s on time.", topics(prompt)))
		}
	} else if t := first(s.topics, func(t shapedTopic) bool { return seconds(t.QueueDelaySeconds) >= slowAnswer }); t.Link != "" {
		deeds = append(deeds, say("It queues %s of %s, so that neither the publisher nor other topics wait.", view.Bytes(float64(t.QueuedBytes)), topic(t.ddsName)))
	}
	d := s.Drops
	did(s.RepairPackets, "It sent %d lost packets again.")
	did(s.CopyPackets, "It sent %d spare copies of packets, against loss.")
	did(d.KeepLatest+d.MaxAge+d.MaxHz+d.EveryNth+d.Unpolled, "Your rules and polls kept %d samples off the link.")
	did(d.Unread, "It kept %d samples of multicast that no other host reads off the link.")
	if slices.ContainsFunc(x.report.Notes, func(f Finding) bool { return f.Code == DeadAddress }) {
		deeds = append(deeds, "It keeps dead addresses from doing harm.")
	}
	return deeds
}
