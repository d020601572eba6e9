package discovery

// ROS node names. Each ROS participant publishes the list of its nodes on a
// durable topic. This host's lists are read as they leave. Those that went by
// earlier, and those of other hosts, whose user data the hooks do not copy, a
// round subscribes to.

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	nodesTopic = "ros_discovery_info"
	// MaxNodeBytes bounds the lists of nodes, on this host and on all others.
	MaxNodeBytes = 4 << 20
)

// nodes is what is known of a participant's ROS nodes.
type nodes struct {
	nodeList
	sample   announcement
	writer   *entry // that publishes the list; nil if it has none
	history  history
	attempts attempts
	// idle is the table's version, plus one, when no name was found wanting.
	idle uint64
}

// Node returns the full name of the ROS node that a writer or reader belongs to,
// such as "/camera/driver", or "" if that is not known. It is text from the
// network. Version does not move when it changes.
func (t *Table) Node(endpoint rtps.GUID) string {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if p := t.participants[endpoint.Prefix]; p != nil {
		return p.nodes.owners[endpoint.Entity]
	}
	return ""
}

// ObserveNodes learns from DATA or DATA_FRAG of ros_discovery_info, for a caller
// that gives Observe only the datagrams of discovery. It copies what it keeps.
func (t *Table) ObserveNodes(now time.Duration, writer rtps.GUID, d rtps.Data) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.lister(writer); p != nil {
		t.learnNodes(now, p, &d)
	}
}

// lister returns the participant whose nodes a writer lists, or nil.
func (t *Table) lister(writer rtps.GUID) *participant {
	if p := t.participants[writer.Prefix]; p != nil && p.nodes.writer != nil && p.nodes.writer.GUID == writer {
		return p
	}
	return nil
}

// learnNodesFrom takes a submessage of the writer that lists p's nodes.
func (t *Table) learnNodesFrom(at datagramInfo, p *participant, s rtps.Submessage) {
	if p.local && at.inbound {
		return
	}
	switch s.Kind {
	case rtps.KindData, rtps.KindDataFrag:
		if d, err := rtps.ParseData(s); err == nil {
			t.learnNodes(at.now, p, &d)
		}
	case rtps.KindHeartbeat, rtps.KindGap:
		t.learnRange(&p.nodes.history, s)
	}
}

func (t *Table) learnNodes(now time.Duration, p *participant, d *rtps.Data) {
	n := &p.nodes
	switch {
	case d.SampleSize > MaxSampleBytes:
		t.refused.Add(1)
	case d.Sealed():
	case d.FragmentSize == 0 || t.reassemble(now, &n.history, n.writer.GUID, d):
		sample := announcement{p.prefix, d.Seq, now}
		list, ok := parseNodeList(d.Payload)
		if !ok || list.participant != p.prefix || n.sample.supersedes(sample) {
			break
		}
		if grown := p.quota.nodeBytes + list.size() - n.size(); grown <= MaxNodeBytes {
			n.nodeList, n.sample, p.quota.nodeBytes = list, sample, grown
		} else {
			t.refused.Add(1)
		}
	default:
		return
	}
	n.history.add(d.Seq, d.Seq+1)
}

// wantsNodes reports whether its list may name an endpoint that the status shows:
// a local writer, or a remote reader of one's topic.
func (t *Table) wantsNodes(p *participant) bool {
	idle := t.version.Load() + 1
	if p.nodes.writer == nil || p.lapsed || p.info.Secured || p.nodes.idle == idle {
		return false
	}
	for id, e := range p.endpoints {
		if !e.unlisted && e.writer == p.local && e.Topic != nodesTopic && p.nodes.owners[id] == "" && (p.local || t.writtenHere(e.Topic)) {
			return true
		}
	}
	p.nodes.idle = idle
	return false
}

func (t *Table) writtenHere(topic string) bool {
	for w := range t.topics[topicKey{topic, true}] {
		if w.owner.local {
			return true
		}
	}
	return false
}

// fetchedNodes notes that its latest list has come. A node lists an endpoint just
// after announcing it, so an older one that is not on the list belongs to no node.
func (p *participant) fetchedNodes(asked time.Duration) {
	p.nodes.attempts = attempts{}
	for _, e := range p.endpoints {
		e.unlisted = e.unlisted || asked-e.sample.at >= discoveryGrace/2
	}
}

// nodeQueries returns the participants that are due to be asked for their nodes,
// and counts the attempts.
func (t *Table) nodeQueries(now time.Duration) (queries []query) {
	for _, p := range t.participants {
		a := &p.nodes.attempts
		if !t.wantsNodes(p) {
			*a = attempts{}
		} else if at, ok := t.whereabouts(p); ok && a.afterGrace(now) {
			queries = append(queries, query{datagramInfo: at, guid: participantGUID(p.prefix), nodes: true})
		}
	}
	return queries
}

// whereabouts returns a datagram that p has sent, or could have, from a host with
// which RTPS is being exchanged.
func (t *Table) whereabouts(p *participant) (datagramInfo, bool) {
	if t.hosts[p.last.src.Addr()] != nil {
		return p.last, true
	}
	if i := slices.IndexFunc(p.info.Unicast, func(l netip.AddrPort) bool { return t.hosts[l.Addr()] != nil }); i >= 0 {
		return datagramInfo{src: p.info.Unicast[i], inbound: !p.local}, true
	}
	return datagramInfo{}, false
}
