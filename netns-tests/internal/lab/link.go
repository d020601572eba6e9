package lab

import (
	"fmt"
	"strings"
	"time"
)

// Link is what the kernel does to frames between the bridge and one host; for
// delay and traces there is Radio. The zero value is perfect.
// Shares run from 0 to 1. ARP and neighbour discovery are never harmed, as
// their one-second retries would only add noise.
type Link struct {
	// Rate limits traffic toward the host, in bit/s, behind 400 ms of buffer.
	Rate int64
	// Modem hides that buffer from the sender, whose socket otherwise blocks
	// on it as on a Wi-Fi driver.
	Modem bool
	// Loss is the share of frames lost in each direction; 1 is an outage.
	Loss float64
	// Duplicate is the share of frames toward the host that arrive twice.
	Duplicate float64
	// Reorder is the share of frames toward the host that come 5 ms late.
	Reorder float64
	// DropFragments drops IP fragments in each direction.
	DropFragments bool
}

// secondPass marks a frame that the rules have already dealt with.
const secondPass = 0x1ab

var fragmentMatches = []string{"ip frag-off & 0x3fff != 0", "exthdr frag exists"}

// SetLink replaces the host's link, and keeps what is queued if a rate remains.
// Set it on the subscribers' hosts, not on the robot.
func (h *Host) SetLink(l Link) {
	h.net.t.Helper()
	if l.Reorder > 0 && !h.detour {
		h.startDetour()
		h.detour = true
	}
	script := "nft -f - <<'END'\n" + l.ruleset(h.Name) + "END\n"
	if l.Rate > 0 {
		script += TBF(h.Name, l.Rate, 400*time.Millisecond)
	} else if h.limited {
		script += "tc qdisc delete root dev " + h.Name
	}
	h.limited = l.Rate > 0
	h.net.Air.Sh(script)
}

// TBF returns the command that limits a device to rate bit/s, with bursts of
// 2 ms or two frames.
func TBF(device string, rate int64, buffer time.Duration) string {
	return fmt.Sprintf("tc qdisc replace dev %s root tbf rate %dbit burst %d latency %dms",
		device, rate, max(rate/8/500, 3200), buffer.Milliseconds())
}

// ruleset replaces the nftables table of a port in one transaction.
func (l Link) ruleset(port string) string {
	var both []string
	if l.DropFragments {
		for _, match := range fragmentMatches {
			both = append(both, match+" drop")
		}
	}
	if l.Loss > 0 {
		both = append(both, chance(l.Loss)+"drop")
	}
	var toward []string
	copyFrame := fmt.Sprintf("meta mark set %d dup to %q", secondPass, port)
	if l.Duplicate > 0 {
		toward = append(toward, chance(l.Duplicate)+copyFrame)
	}
	if l.Reorder > 0 {
		toward = append(toward, fmt.Sprintf("%sfwd to %q", chance(l.Reorder), detourName(port)))
	}
	if l.Modem {
		// A copy belongs to no socket, and dropping the original frees the sender.
		toward = append(toward, copyFrame+" drop")
	}
	return fmt.Sprintf("table netdev link_%[1]s\ndelete table netdev link_%[1]s\ntable netdev link_%[1]s {\n%s%s}\n",
		port, chain("ingress", port, both), chain("egress", port, append(both, toward...)))
}

func chain(hook, port string, rules []string) string {
	if len(rules) == 0 {
		return ""
	}
	return fmt.Sprintf(`chain on_%[1]s {
		type filter hook %[1]s device %[2]q priority 0
		meta mark %[3]d accept
		meta protocol arp accept
		icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
		%[4]s
	}
	`, hook, port, secondPass, strings.Join(rules, "\n"))
}

func chance(share float64) string {
	if share >= 1 {
		return ""
	}
	return fmt.Sprintf("numgen random mod 1000000 < %.0f ", share*1e6)
}
