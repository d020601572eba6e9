package discovery

import (
	"path"
	"strings"

	"github.com/shaperd/shaperd/rtps"
)

// maxPartitionWork bounds the cost of comparing two endpoints' partitions, as
// the product of the sizes of their names. Past it they are taken to match.
const maxPartitionWork = 1 << 22

// matches reports whether a writer serves a reader of the same topic.
func matches(w, r *entry) bool {
	return sameDomain(w.owner, r.owner) && w.Type == r.Type &&
		(w.Reliable || !r.Reliable) && w.Durability >= r.Durability &&
		(int64(w.nameBytes())*int64(r.nameBytes()) > maxPartitionWork || sharePartition(w.Partitions, r.Partitions))
}

// sameDomain gives a participant whose domain is not known the benefit of the doubt.
// A discovery server joins its clients whatever their domains.
func sameDomain(a, b *participant) bool {
	if a.info.Role != rtps.RoleSimple && b.info.Role != rtps.RoleSimple {
		return true
	}
	if a.announced && b.announced && a.info.DomainTag != b.info.DomainTag {
		return false
	}
	return a.info.Domain == b.info.Domain || a.info.Domain == rtps.UnknownDomain || b.info.Domain == rtps.UnknownDomain
}

var defaultPartition = []string{""}

func sharePartition(a, b []string) bool {
	if len(a) == 0 {
		a = defaultPartition
	}
	if len(b) == 0 {
		b = defaultPartition
	}
	for _, x := range a {
		for _, y := range b {
			if x == y || fnmatch(x, y) || fnmatch(y, x) {
				return true
			}
		}
	}
	return false
}

// fnmatch is path.Match as POSIX has it: a slash is not special, and "[!" negates.
func fnmatch(pattern, name string) bool {
	if !strings.ContainsAny(pattern, "*?[") {
		return false
	}
	pattern = strings.ReplaceAll(strings.ReplaceAll(pattern, "/", "\x00"), "[!", "[^")
	ok, err := path.Match(pattern, strings.ReplaceAll(name, "/", "\x00"))
	return ok && err == nil
}
