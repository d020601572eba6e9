package doctor

import (
	"slices"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

// aside is the part of an interface's DDS below which other ROS traffic is beside the point.
const aside = 0.1

// elsewhere finds ROS traffic that shaping this interface does not touch.
func (x *exam) elsewhere() {
	before, l := len(x.report.Findings), x.link
	for _, other := range candidates(x.Evidence) {
		if other != l && !passesBy(other, l) && !passesBy(l, other) {
			x.otherInterface(other)
		}
	}
	if l.Tagged > 0 && !x.found(InVLAN) && !slices.ContainsFunc(x.Interfaces, func(o evidence.Interface) bool { return o.Kind == evidence.VLAN && o.Parent == l.Name }) {
		x.find(Finding{Code: InVLAN, Text: say("DDS leaves %s inside a VLAN, where shaping %[1]s does nothing.", l.Name),
			Evidence: []string{say("%s of DDS had a VLAN tag.", rate(l.Tagged))},
			Step:     Step{Next: "Run shaperd where the tag is added, on the VLAN's own interface. To list those:", Command: "ip -brief link show type vlan"}})
	}
	x.otherTransport(evidence.Zenoh, OverZenoh, Step{
		Next:    "Limit the topics in Zenoh's own config (downsampling), or start the nodes with DDS:",
		Command: "export RMW_IMPLEMENTATION=rmw_cyclonedds_cpp"})
	x.otherTransport(evidence.DDSOverTCP, OverTCP, Step{
		Next:    "Take TCP out of the nodes' DDS profile, and start them with:",
		Command: "unset FASTDDS_BUILTIN_TRANSPORTS"})

	switch {
	case len(x.report.Findings) > before || sent(l)+total(l.Received) > 0:
	case !l.Up:
		x.find(Finding{Code: NoDDS, Text: say("%s is down.", l.Name), Step: Step{Next: "Bring it up:", Command: "sudo ip link set " + argument(l.Name) + " up"}})
	case useOf(l) == unused:
		f := Finding{Code: NoDDS, Text: say("No DDS node on this host uses %s.", l.Name),
			Evidence: []string{"None sent anything there, and none listens there for other nodes."},
			Step: Step{Next: "Start the nodes. If they are running, see whether their environment keeps them to this host or to another interface:",
				Command: "printenv | grep -E '^(ROS_|RMW_|CYCLONEDDS|FAST)'"}}
		if ipsec := flowRate(l, evidence.IPsec); ipsec > 0 {
			f.Evidence = append(f.Evidence, say("It sent %s of IPsec. Any DDS in there is encrypted before shaperd can see it.", rate(ipsec)))
		}
		x.find(f)
	default:
		x.note(Finding{Code: Unseen, Text: "Nodes are running, but the link cannot be judged until topics cross it.",
			Step: Step{Next: "Subscribe from the other host, and run this again."}})
	}
}

func (x *exam) otherInterface(other *evidence.Interface) {
	l := x.link
	idle := useOf(l) < published && total(l.Received) == 0
	if shapedOn(x.Evidence, other.Name) != nil && (!idle || x.shaped != nil) || useOf(other) < published && (useOf(l) > unused || useOf(other) == unused) {
		return
	}
	f := Finding{Code: OtherInterface, Text: say("DDS leaves by %s, so shaping %s does nothing for it.", other.Name, l.Name), Topics: ddsNames(other.Sent)}
	f.Step = x.shapeStep(other.Name, say("shape %s", other.Name))
	if shapedOn(x.Evidence, other.Name) != nil {
		f.Step = Step{Next: "shaperd shapes that one. Look there:", Command: "sudo shaperd doctor --interface " + argument(other.Name)}
	}
	harmful := idle
	switch {
	case other.Kind == evidence.Tunnel && l.Kind != evidence.Tunnel:
		f.Code, f.Text, harmful = InVPN, say("DDS leaves inside the VPN or tunnel %s, so shaping %s does nothing for it.", other.Name, l.Name), true
	case other.Kind == evidence.VLAN && other.Parent == l.Name:
		f.Code, f.Text, harmful = InVLAN, say("DDS leaves inside the VLAN %s, so shaping %s does nothing for it.", other.Name, l.Name), true
	case !idle:
		f.Text, f.Step = say("DDS also leaves by %s. That matters only if it too is slow or lossy.", other.Name), Step{}
	}
	if f.Evidence = []string{say("Nodes on this host look for others on %s, and not on %s.", other.Name, l.Name)}; sent(other) > 0 {
		f.Evidence = []string{say("%s sent %s%s.", other.Name, rate(sent(other)), of(f.Topics))}
	}
	x.add(harmful, f)
}

// of names topics after a rate, if there are any.
func of(ddsNames []string) string {
	if len(ddsNames) == 0 {
		return ""
	}
	return " of " + topics(ddsNames)
}

func ddsNames(topics []inspect.Topic) (names []string) {
	for i := range topics {
		names = append(names, topics[i].DDSName)
	}
	return names
}

func (x *exam) otherTransport(protocol evidence.Protocol, code Code, step Step) {
	l := x.link
	if flowRate(l, protocol) == 0 && sent(l)+total(l.Received) == 0 {
		l = first(candidates(x.Evidence), func(o *evidence.Interface) bool { return flowRate(o, protocol) > 0 })
	}
	if l == nil || flowRate(l, protocol) == 0 {
		return
	}
	busiest := first(l.Flows, func(f evidence.Flow) bool { return f.Protocol == protocol })
	f := Finding{Code: code, Text: say("Traffic leaves %s as %s, which shaperd does not shape.", l.Name, protocol), Evidence: []string{describeFlow(busiest)}}
	harmful := flowRate(l, protocol) > aside*sent(l)
	if harmful {
		f.Step = step
	}
	x.add(harmful, f)
}

func flowRate(l *evidence.Interface, protocol evidence.Protocol) (sum float64) {
	for _, f := range l.Flows {
		if f.Protocol == protocol {
			sum += f.BitRate
		}
	}
	return sum
}

func describeFlow(f evidence.Flow) string {
	to, from := f.To.String(), ""
	if f.To.Port() == 0 {
		to = f.To.Addr().String()
	}
	if f.Process != "" {
		from = " from " + f.Process + ","
	}
	return say("%s of %s went%s to %s.", rate(f.BitRate), f.Protocol, from, to)
}
