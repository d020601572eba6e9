package follow

// share sets the rates of the paths in use, and reports whether any changed.
//
// A group cannot be measured, so the groups and each host divide that host's
// estimate: either side gets what the other leaves, and half at least. The
// slowest host that still answers sets the pace of the groups.
func (l *Link) share() (changed bool) {
	var groups int64
	var groupUsage float64
	for _, p := range l.active {
		if p.group {
			groups++
			groupUsage += p.usage
		}
	}
	var leader *Path
	forGroups := l.options.Ceiling
	for _, p := range l.active {
		if p.group {
			continue
		}
		rate := p.estimator.Rate()
		changed = p.setRate(remainder(rate, groupUsage)) || changed
		left := remainder(rate, p.usage)
		if left > 0 && (forGroups == 0 || left < forGroups) && !p.estimator.Stalled() {
			leader, forGroups = p, left
		}
	}
	for _, p := range l.active {
		if p.group {
			p.leader = leader
			changed = p.setRate(max(forGroups-int64(groupUsage-p.usage), forGroups/groups)) || changed
		}
	}
	return changed
}

func remainder(rate int64, used float64) int64 { return max(rate-int64(used), rate/2) }

func (p *Path) setRate(rate int64) (changed bool) {
	changed, p.rate = rate != p.rate, rate
	return changed
}
