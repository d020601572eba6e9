package discovery

import "github.com/shaperd/shaperd/rtps"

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
