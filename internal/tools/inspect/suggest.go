package inspect

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/view"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// usable is the part of the link that is shared out. The rest is for
	// discovery, repairs and the headers of smaller packets.
	usable        = 0.85
	maxRules      = 64
	leastHz       = 0.01
	mostHz        = 1e6
	defaultDevice = "wlan0"
)

// Suggest returns a config for the host that sent the most, on a link of this
// rate. Topics that fit in a fair share get no rule, and the others are slowed
// down to it. With no device, it is the one that the capture names.
func (r *Report) Suggest(device string, bitsPerSecond int64) (string, error) {
	link := func(name string) string {
		return fmt.Sprintf("interfaces:\n  - name: %s\n    rate: %s\n", strconv.Quote(name), config.FormatRate(bitsPerSecond))
	}
	if device == "" {
		device = r.device
		if _, err := config.Parse("", []byte(link(device))); err != nil || device == "any" || strings.HasPrefix(device, "lo") {
			device = defaultDevice
		}
	}
	text := r.heading(bitsPerSecond) + link(device) + rules(r.sent, float64(bitsPerSecond))
	if _, err := config.Parse("suggested config", []byte(text)); err != nil {
		return "", err
	}
	return text, nil
}

func (r *Report) heading(bitsPerSecond int64) string {
	if len(r.sent) == 0 || !r.uplink.IsValid() {
		if slices.ContainsFunc(r.Topics, func(t Topic) bool { return t.Samples > 0 }) {
			return "# No sample left the host that was recorded, so there are no rules to suggest.\n" +
				"# Record on the publisher's host, while another host subscribes.\n"
		}
		return "# The capture holds no samples, so there are no rules to suggest.\n"
	}
	var offered float64
	for i := range r.sent {
		offered += r.sent[i].demand()
	}
	text := fmt.Sprintf("# For %s, which offers %s to a link of %s.\n", r.uplink, view.BitRate(offered), view.BitRate(float64(bitsPerSecond)))
	if offered <= usable*float64(bitsPerSecond) {
		text += "# That fits, so no topic needs a rule.\n"
	}
	return text
}

// demand is the topic's bit rate without retransmissions.
func (t *Topic) demand() float64 {
	if t.Bytes == 0 {
		return 0
	}
	return t.BitRate * float64(t.Bytes-t.RetransmittedBytes) / float64(t.Bytes)
}

// rules returns the lines of a config that fit the topics into a link of this
// rate. It shares the link out from the lightest topic up.
func rules(sent []Topic, bitsPerSecond float64) string {
	topics, budget := slices.Clone(sent), usable*bitsPerSecond
	slices.SortStableFunc(topics, func(a, b Topic) int { return cmp.Compare(a.demand(), b.demand()) })
	var rules, notes []string
	for i, t := range topics {
		share := budget / float64(len(topics)-i)
		budget -= min(share, t.demand())
		if t.demand() <= share || len(topics)-i > maxRules {
			continue
		}
		need := fmt.Sprintf("needs %s, and its share is %s", view.BitRate(t.demand()), view.BitRate(share))
		if why := t.whyNoRule(); why != "" {
			notes = append(notes, fmt.Sprintf("# %s %s. It gets no rule: %s.\n", safetext.Escape(t.Name), need, why))
			continue
		}
		hz := roundDown(t.Hz / float64(t.streams) * share / t.demand())
		rules = append(rules, fmt.Sprintf("  - match: %s  # %s\n    keep_latest: 1\n    max_hz: %s\n", strconv.Quote(t.Name), need, hz))
	}
	slices.Reverse(rules)
	slices.Reverse(notes)
	if len(rules) > 0 {
		rules = slices.Insert(rules, 0, "topics:\n")
	}
	return strings.Join(append(rules, notes...), "")
}

func (t *Topic) whyNoRule() string {
	switch {
	case t.DDSName == "":
		return "the capture does not name its writers"
	case t.Samples == 0:
		return "it has no samples"
	case config.Protected(t.DDSName) || config.IsService(t.DDSName):
		return "none of its samples can be spared"
	case t.stateful:
		return "it is keyed or durable, so a newer sample may not replace an older"
	case config.CheckPattern(t.Name) != nil || strings.Contains(t.Name, "*") ||
		safetext.Escape(t.Name) != t.Name || rtps.DDSName(t.Name) != t.DDSName:
		return "no pattern matches just this name"
	}
	return ""
}

// roundDown spells a frequency to two figures.
func roundDown(hz float64) string {
	hz = min(max(hz, leastHz), mostHz)
	decimals := max(0, 1-int(math.Floor(math.Log10(hz))))
	scale := math.Pow10(decimals)
	return strconv.FormatFloat(math.Floor(hz*scale)/scale, 'f', -1, 64)
}
