package discovery

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

type rosNode struct {
	namespace, name  string
	readers, writers []rtps.GUID
}

func nodeListPayload(order binary.AppendByteOrder, gidSize int, p rtps.Prefix, list ...rosNode) []byte {
	b := []byte{0, 0, 0, 0}
	if order == binary.LittleEndian {
		b[1] = 1
	}
	gid := func(g rtps.GUID) {
		raw := g.Bytes()
		b = append(append(b, raw[:]...), make([]byte, gidSize-guidSize)...)
	}
	gid(participantGUID(p))
	b = order.AppendUint32(b, uint32(len(list)))
	for _, n := range list {
		for _, s := range []string{n.namespace, n.name} {
			b = append(append(order.AppendUint32(b, uint32(len(s)+1)), s...), make([]byte, 4-len(s)%4)...)
		}
		for _, guids := range [][]rtps.GUID{n.readers, n.writers} {
			b = order.AppendUint32(b, uint32(len(guids)))
			for _, g := range guids {
				gid(g)
			}
		}
	}
	return b
}

// list records the next list of a node's ROS nodes, which the given writer publishes.
func (n *node) list(writer rtps.GUID, list ...rosNode) rtps.Data {
	return n.record(rtps.Data{Writer: writer.Entity, Payload: nodeListPayload(binary.LittleEndian, humbleGidSize, n.Prefix, list...)})
}

func TestNodeListsOfEveryRelease(t *testing.T) {
	p := rtps.Prefix{1, 2, 3}
	reader, writer, foreign := rtps.GUID{Prefix: p, Entity: 0x104}, rtps.GUID{Prefix: p, Entity: 0x203}, rtps.GUID{Entity: 0x303}
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		for _, size := range []int{guidSize, humbleGidSize} {
			payload := nodeListPayload(order, size, p,
				rosNode{"/", "rviz", []rtps.GUID{reader}, nil}, rosNode{"/front", "camera", nil, []rtps.GUID{foreign, writer}})
			list, ok := parseNodeList(payload)
			if !ok || list.participant != p || len(list.owners) != 2 || list.owners[reader.Entity] != "/rviz" || list.owners[writer.Entity] != "/front/camera" {
				t.Errorf("%v, Gids of %d: %+v, %v", order, size, list, ok)
			}
			for n := range payload {
				if list, ok := parseNodeList(payload[:n]); ok && len(list.owners) > 0 {
					t.Errorf("%v, Gids of %d: %d bytes of %d gave %+v", order, size, n, len(payload), list)
				}
			}
			if list, ok := parseNodeList(nodeListPayload(order, size, p)); !ok || list.size() != 0 {
				t.Errorf("%v, Gids of %d, no nodes: %+v, %v", order, size, list, ok)
			}
		}
	}
	if _, ok := parseNodeList(nodeListPayload(binary.LittleEndian, guidSize, p, rosNode{name: strings.Repeat("x", maxNodeName+1)})); ok {
		t.Error("a name of any length is taken")
	}
}

func FuzzNodeList(f *testing.F) {
	f.Add(nodeListPayload(binary.LittleEndian, guidSize, rtps.Prefix{}, rosNode{"/", "a", []rtps.GUID{{Entity: 4}}, nil}))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if list, ok := parseNodeList(payload); ok && list.size() > 2*len(payload) {
			t.Errorf("%d bytes became %d", len(payload), list.size())
		}
	})
}

func TestTheLatestListNamesTheNodes(t *testing.T) {
	table, robot, base, writer, _ := matchedPair()
	lister, announced := robot.writer(nodesTopic)
	robot.says(table, 0, announced)
	older := robot.list(lister, rosNode{"/", "older", nil, []rtps.GUID{writer}})
	pieces := fragments(robot.list(lister, rosNode{"/", "newer", nil, []rtps.GUID{writer}}), 16)
	slices.Reverse(pieces)
	for _, d := range append(pieces, older) {
		table.ObserveNodes(0, lister, d)
	}
	forged := robot.list(lister, rosNode{"/", "forged", nil, []rtps.GUID{writer}})
	table.Observe(0, base.source(), robot.Unicast[0], robot.message(forged), true)
	if got := table.Node(writer); got != "/newer" {
		t.Errorf("the node is %q", got)
	}
	robot.says(table, 0, rtps.Withdrawal(rtps.ParticipantsWriter, 2, participantGUID(robot.Prefix)))
	if table.Node(writer) != "" || table.local.nodeBytes != 0 {
		t.Errorf("after the goodbye the node is %q, and %d bytes are held", table.Node(writer), table.local.nodeBytes)
	}
}

func TestNodeListsAreBounded(t *testing.T) {
	table := NewTable()
	many := slices.Repeat([]rosNode{{name: strings.Repeat("x", maxNodeName)}}, 800)
	for id := range 30 {
		n := newNode(id, baseAddr, 0, 0)
		lister, announced := n.writer(nodesTopic)
		n.says(table, 0, announced)
		for _, d := range fragments(n.list(lister, many...), 60_000) {
			n.says(table, 0, d)
		}
	}
	if held := table.other.nodeBytes; held > MaxNodeBytes || held < MaxNodeBytes/2 || table.Refused() == 0 {
		t.Errorf("%d bytes held, %d lists refused", held, table.Refused())
	}
}

func TestAskFetchesNodesThroughLossAndThenRests(t *testing.T) {
	s, robot, base, writer, traffic := lateStart()
	reader, _ := base.reader("rt/a") // beside one that belongs to no node
	robotLister, _ := robot.writer(nodesTopic)
	baseLister, _ := base.writer(nodesTopic)
	robot.list(robotLister, rosNode{"/", "driver", nil, []rtps.GUID{writer}})
	base.list(baseLister)
	base.list(baseLister, rosNode{"/", "rviz", slices.Repeat([]rtps.GUID{reader}, 100), nil})
	s.loss = 0.2
	if s.run(10*time.Second, traffic); s.table.Node(writer) != "/driver" || s.table.Node(reader) != "/rviz" {
		t.Errorf("the nodes are %q and %q", s.table.Node(writer), s.table.Node(reader))
	}
	rounds := s.rounds
	if s.run(5*time.Minute, traffic); s.rounds != rounds || rounds > 2 {
		t.Errorf("%d rounds, and then %d more", rounds, s.rounds-rounds)
	}
}

func TestNodesThatKeepChangingAreSeldomAsked(t *testing.T) {
	s, _, base, _, traffic := lateStart()
	lister, _ := base.writer(nodesTopic)
	var list []rosNode
	const span = 2 * time.Minute
	s.run(span, func() {
		traffic()
		reader, announced := base.reader("rt/a")
		list = append(list, rosNode{"/", fmt.Sprint("echo", len(list)), []rtps.GUID{reader}, nil})
		base.list(lister, list...)
		base.says(s.table, s.now, announced)
	})
	if most := 1 + nodeRounds + int(span/nodeRoundEvery); s.rounds > most || s.table.Node(list[100].readers[0]) != "/echo100" {
		t.Errorf("%d rounds, want at most %d; a recent node is %q", s.rounds, most, s.table.Node(list[100].readers[0]))
	}
}
