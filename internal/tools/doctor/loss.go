package doctor

import (
	"math"
	"slices"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/inspect"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	leastLost      = 4 // fewer may be chance
	noticeableLoss = 0.005
	// readersLoss is what readers must miss when pings miss nothing. They also
	// ask again for what a busy host of theirs has dropped.
	readersLoss = 0.03
	// hopelessLoss is more than repairs and copies make up for.
	hopelessLoss = 0.25
	// A best-effort topic disappoints when less of it arrives; once shaperd does what it can, when less than half does.
	enoughSamples, enoughCopied = 0.8, 0.5
	// sampleHeaders is about what each packet spends on IP, UDP and RTPS.
	sampleHeaders = 100
)

// pings sums those that tell of loss. If no large one returns, size is the cause.
func pings(p *evidence.Peer) evidence.Count {
	if p.Large.Lost == p.Large.Sent {
		return p.Small
	}
	return evidence.Count{Sent: p.Small.Sent + p.Large.Sent, Lost: p.Small.Lost + p.Large.Lost}
}

// lossOf returns the share of packets lost on the way to a host, or 0 if that may be none.
func lossOf(p *evidence.Peer) float64 {
	loss, _ := measureLoss(p)
	return loss
}

func measureLoss(p *evidence.Peer) (loss float64, how string) {
	if c := pings(p); answers(*p) && c.Lost >= leastLost {
		// A ping crosses the link twice.
		return 1 - math.Sqrt(1-c.Share()), say("%d of %d pings were lost, there or back.", c.Lost, c.Sent)
	}
	if c := p.Samples; c.Lost >= leastLost && (!answers(*p) || c.Share() >= readersLoss) {
		how = say("Its subscribers asked again for %d of %d small samples.", c.Lost, c.Sent)
		if answers(*p) {
			how += " Pings came through, so the loss is in bursts, or in that host's receive buffer (net.core.rmem_max and rmem_default)."
		}
		return c.Share(), how
	}
	return 0, ""
}

// loss finds lost packets, and the samples that suffer most from it.
func (x *exam) loss() {
	var worst *evidence.Peer
	var loss float64
	dropped := false
	for i := range x.link.Peers {
		p := &x.link.Peers[i]
		// What a full queue drops is part of the overload.
		if congested(p) {
			continue
		}
		// So it is when that queue is this host's, which has room for a small ping as a rule.
		overflowed := x.localQueue() != "" && answers(*p) && p.Small.Lost < leastLost
		if lossOf(p) > loss && !overflowed {
			worst, loss = p, lossOf(p)
		}
		dropped = dropped || x.tooLarge(p)
	}
	if loss >= noticeableLoss {
		x.lossyLink(worst)
	}
	if !dropped {
		x.fragments(loss)
	}
	if loss > 0 {
		x.bestEffort(worst, loss)
	}
}

func (x *exam) lossyLink(p *evidence.Peer) {
	loss, how := measureLoss(p)
	f := Finding{Code: Loss, Text: say("The link to %s loses about %s of its packets.", p.Addr, percent(loss)), Evidence: []string{how}}
	if p.Large.Lost >= leastLost && p.Large.Lost < p.Large.Sent && p.Large.Share() > 4*p.Small.Share() {
		f.Evidence = append(f.Evidence, "Large ones were lost far more often than small ones, as when the signal is weak, or a rate limit is being exceeded.")
	}
	switch {
	case loss >= hopelessLoss:
		f.Step = Step{Next: "No software makes up for that much. Move closer, or change the channel or the antenna. To see the signal:",
			Command: "iw dev " + argument(x.link.Name) + " link"}
	case p.Received > p.Sent && x.shaped == nil:
		f.Step = Step{Next: say("shaperd mends what a host sends, so look on %s:", p.Addr), Command: "sudo shaperd doctor"}
	case x.shaped == nil && x.link.Sealed > total(x.link.Sent):
		f.Step = Step{Next: "Make the topics that matter reliable, so that DDS resends what is lost. shaperd cannot do that for secured samples."}
	case x.shaped == nil:
		f.Step = x.shapeStep(x.link.Name, "resend just the packets that are lost, and promptly")
	}
	x.add(f.Next != "", f)
}

// tooLarge reports a way to a host that drops all large packets, or all IP fragments.
func (x *exam) tooLarge(p *evidence.Peer) bool {
	const enough = 5
	allLost := func(c evidence.Count) bool { return c.Sent >= enough && c.Lost == c.Sent }
	switch {
	case !answers(*p) || p.Small.Share() > 0.3:
		return false
	case allLost(p.Large):
		x.find(Finding{Code: MTU, Text: say("Full-size packets do not reach %s, so no large sample does.", p.Addr),
			Evidence: []string{say("Small pings came back, and none of %d large ones. A tunnel on the way is the usual cause.", p.Large.Sent)},
			Step:     Step{Next: "Have shaperd send smaller packets. Put this in its config, and start or reload it:", Config: interfaceLines(x.link.Name, "mtu: 1200")}})
	case allLost(p.Fragmented) && len(x.fragmented()) > 0:
		names := ddsNames(x.fragmented())
		x.find(Finding{Code: IPFragments, Topics: names, Step: x.cutStep(),
			Text: say("IP fragments do not reach %s, and %s cannot arrive without them.", p.Addr, topics(names)),
			Evidence: []string{say("Whole pings came back, and none of %d that were sent in fragments.", p.Fragmented.Sent),
				"Either a firewall or NAT drops them, or loss has filled that host's memory for fragments (net.ipv4.ipfrag_high_thresh)."}})
	default:
		return false
	}
	return true
}

func (x *exam) fragmented() []inspect.Topic {
	return slices.DeleteFunc(slices.Clone(x.link.Sent), func(t inspect.Topic) bool {
		// shaperd leaves a few uncut, and a small sample may share a large one's datagram.
		return t.FragmentedDatagrams == 0 || x.shaped != nil && 2*(t.Datagrams-t.FragmentedDatagrams) > t.Packets || int(t.MaxSampleBytes)+sampleHeaders <= x.link.MTU
	})
}

func (x *exam) cutStep() Step {
	if x.shaped != nil {
		return Step{Next: "shaperd does not cut what a rule marks cut: false, or what DDS Security protects. Remove the rule, or set the DDS stack's largest message size under the MTU."}
	}
	return x.shapeStep(x.link.Name, "cut samples into pieces that each fit a packet")
}

func (x *exam) fragments(loss float64) {
	if x.link.SealedFragments && loss >= noticeableLoss {
		x.find(Finding{Code: IPFragments, Text: "Secured samples leave in IP fragments, which multiplies the loss, and shaperd cannot cut them.",
			Step: Step{Next: say("Keep the nodes' messages under %d bytes: MaxMessageSize and FragmentSize for Cyclone DDS, or the UDP transport's maxMessageSize for Fast DDS.",
				x.link.MTU-sampleHeaders)}})
	}
	all := x.fragmented()
	if len(all) == 0 {
		return
	}
	t, names := all[0], ddsNames(all)
	if loss < noticeableLoss {
		if len(x.report.Findings) == 0 {
			x.note(Finding{Code: IPFragments, Topics: names,
				Text: say("Samples of %s leave in IP fragments. That is harmless until the link loses packets.", topics(names))})
		}
		return
	}
	each := float64(t.Packets-(t.Datagrams-t.FragmentedDatagrams)) / float64(t.FragmentedDatagrams)
	x.find(Finding{Code: IPFragments, Topics: names, Step: x.cutStep(),
		Text: say("Samples of %s leave in IP fragments, which multiplies the loss.", topics(names)),
		Evidence: []string{say("They travel in groups of about %.0f packets, and one lost packet ruins its whole group: %s of the groups.",
			each, percent(1-math.Pow(1-loss, each)))}})
}

// resent reports whether every subscriber at a host is sent again what it misses, or may be.
func (x *exam) resent(t inspect.Topic, p *evidence.Peer) bool {
	return t.DDSName == "" || t.Reliable && !slices.ContainsFunc(x.Endpoints, func(e evidence.Endpoint) bool {
		return !e.Writer && !e.Local && e.Topic == t.DDSName && e.Addr == p.Addr && !e.Reliable
	})
}

func (x *exam) bestEffort(p *evidence.Peer, loss float64) {
	reported := 0
	for _, t := range x.link.Sent {
		packets, copies := math.Ceil(t.MeanSampleBytes/float64(max(x.link.MTU-sampleHeaders, 1))), x.shaped.copies(t.DDSName)
		arrives := math.Pow(1-math.Pow(loss, copies), packets)
		if packets < 2 || arrives >= enoughSamples || x.shaped.triesCopies(t.DDSName) && arrives >= enoughCopied || x.resent(t, p) || !slices.Contains(p.Topics, t.DDSName) {
			continue
		}
		f := Finding{Code: BestEffort, Topics: []string{t.DDSName},
			Text:     say("%s is best effort, and its samples are too large to survive this loss: %s of them arrive.", topic(t.DDSName), about(arrives)),
			Evidence: []string{say("A sample of %s is about %.0f packets. It needs them all, and none is sent again.", view.Bytes(t.MeanSampleBytes), packets)},
			Step:     x.shapeStep(x.link.Name, "send spare copies of such samples")}
		if x.shaped != nil {
			f.Step = Step{Next: "shaperd cannot send enough spare copies on this link. Make the publisher and the subscriber reliable, or the samples smaller."}
			if !x.shaped.triesCopies(t.DDSName) {
				f.Step = reloadStep("shaperd sends no spare copies of it. Make the publisher and the subscriber reliable, or ask for copies", ruleLines(t.DDSName, "copies: 3"))
			}
		}
		if x.find(f); reported == mostNamed-1 {
			return
		}
		reported++
	}
}

func about(share float64) string {
	if share < 0.01 {
		return "almost none"
	}
	return "about " + percent(share)
}
