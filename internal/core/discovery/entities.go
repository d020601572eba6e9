package discovery

import (
	"bytes"
	"encoding/binary"
	"strings"

	"github.com/shaperd/shaperd/rtps"
)

const (
	guidSize = 16
	// Up to Humble a Gid is a GUID and eight zeros. From Iron on it is the GUID.
	humbleGidSize = 24
	// maxNodeName bounds a node's name, and its namespace, as the message does.
	maxNodeName = 256
)

// A nodeList is rmw_dds_common's ParticipantEntitiesInfo: the ROS nodes of one
// participant, and the writers and readers that belong to each.
type nodeList struct {
	participant rtps.Prefix
	owners      map[rtps.EntityID]string // the full name of each endpoint's node
	nameBytes   int
}

// size returns about how much memory the list takes.
func (l *nodeList) size() int {
	const mapEntry = 32
	return l.nameBytes + mapEntry*len(l.owners)
}

// parseNodeList parses a whole sample of ros_discovery_info. It borrows nothing.
func parseNodeList(payload []byte) (list nodeList, ok bool) {
	// ROS sends plain CDR.
	const cdrBigEndian, cdrLittleEndian, header = 0, 1, 4
	if len(payload) < header+guidSize+4 || payload[0] != 0 {
		return list, false
	}
	c := cdrReader{rest: payload[header:], order: binary.LittleEndian}
	switch payload[1] {
	case cdrLittleEndian:
	case cdrBigEndian:
		c.order = binary.BigEndian
	default:
		return list, false
	}
	// Where Humble has zeros, later releases have the number of nodes.
	gidSize := guidSize
	if len(c.rest) >= humbleGidSize+4 && c.order.Uint32(c.rest[guidSize:]) == 0 {
		gidSize = humbleGidSize
	}
	list = nodeList{participant: c.guid(gidSize).Prefix, owners: map[rtps.EntityID]string{}}
	for nodes := c.uint32(); nodes > 0 && !c.failed; nodes-- {
		name := strings.TrimSuffix(c.name(), "/") + "/" + c.name()
		list.nameBytes += len(name)
		for range 2 { // readers, then writers
			for n := c.uint32(); n > 0 && !c.failed; n-- {
				if guid := c.guid(gidSize); guid.Prefix == list.participant {
					list.owners[guid.Entity] = name
				}
			}
		}
	}
	return list, !c.failed
}

// A cdrReader reads values that all start at a multiple of four. After a failure
// it gives zeros, so that a parser checks once.
type cdrReader struct {
	rest   []byte
	order  binary.ByteOrder
	failed bool
}

func (c *cdrReader) take(n int) []byte {
	if c.failed = c.failed || n > len(c.rest); c.failed {
		return make([]byte, n)
	}
	v := c.rest[:n]
	c.rest = c.rest[min((n+3)&^3, len(c.rest)):]
	return v
}

func (c *cdrReader) uint32() uint32 { return c.order.Uint32(c.take(4)) }

func (c *cdrReader) guid(size int) rtps.GUID { return rtps.GUIDFrom([guidSize]byte(c.take(size))) }

func (c *cdrReader) name() string {
	n := c.uint32()
	if n > maxNodeName+1 {
		c.failed = true
		return ""
	}
	return string(bytes.TrimSuffix(c.take(int(n)), []byte{0}))
}
