package importer

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

const (
	bucketPrefix        = "dds.flow_controller.token_bucket."
	messageSizeProperty = "dds.transport.UDPv4.builtin.parent.message_size_max"
	messageSizePath     = "transport_builtin/udpv4/message_size_max"
	maxDatagram         = 65536
)

var (
	bucketKeys = []string{
		"scheduling_policy", "max_tokens", "tokens_added_per_period", "tokens_leaked_per_period",
		"bytes_per_token", "period.sec", "period.nanosec",
	}
	connextSchedulers = map[string]shaper.Scheduling{"RR": shaper.RoundRobin, "EDF": shaper.EDF, "HPF": shaper.HighestPriority}
)

// buckets adds the controllers of a participant's QoS, and returns them by
// their name in the XML. One that cannot be carried over is nil.
func (l *library) buckets(participant settings) map[string]*controller {
	var names []string
	properties := map[string]settings{}
	for _, property := range slices.SortedFunc(maps.Keys(participant), func(a, b string) int {
		return cmp.Or(cmp.Compare(participant[a].line, participant[b].line), cmp.Compare(a, b))
	}) {
		if !strings.HasPrefix(property, "dds.flow_controller.") {
			continue
		}
		name, key := splitProperty(property)
		if key == "" {
			l.losef(participant[property], "unknown property %s", quote(strings.TrimPrefix(property, bucketPrefix)))
			continue
		}
		if properties[name] == nil {
			names, properties[name] = append(names, name), settings{}
		}
		properties[name][key] = participant[property]
	}
	datagram := int64(maxDatagram)
	if n, ok := number(l.text(cmp.Or(participant[messageSizeProperty], participant[messageSizePath]))); ok && n > 0 {
		datagram = min(n, datagram)
	}
	found := map[string]*controller{}
	for _, name := range names {
		l.steps += 20
		found[name] = l.bucket(name, properties[name], datagram)
	}
	return found
}

func splitProperty(property string) (name, key string) {
	if rest, ok := strings.CutPrefix(property, bucketPrefix); ok {
		for _, key := range bucketKeys {
			if name, ok := strings.CutSuffix(rest, "."+key); ok {
				return strings.TrimSuffix(name, ".token_bucket"), key
			}
		}
	}
	return "", ""
}

func (l *library) bucket(name string, s settings, datagram int64) *controller {
	c := &controller{original: name, params: shaper.Defaults()}
	p := &c.params
	p.Scope = shaper.Shared
	sec, nanosec := int64(1), int64(0)
	numbers := map[string]*int64{
		"max_tokens": &p.MaxTokens, "tokens_added_per_period": &p.TokensAdded, "tokens_leaked_per_period": &p.TokensLeaked,
		"bytes_per_token": &p.BytesPerToken, "period.sec": &sec, "period.nanosec": &nanosec,
	}
	var first *element
	for _, key := range bucketKeys {
		e, ok := s[key]
		if !ok {
			continue
		}
		first = cmp.Or(first, e)
		if text := l.text(e); key == "scheduling_policy" {
			p.Scheduling, ok = connextSchedulers[strings.TrimSuffix(constant(text), "_FLOW_CONTROLLER_SCHED_POLICY")]
		} else {
			*numbers[key], ok = number(text)
		}
		if !ok {
			l.losef(e, "controller %s: cannot read %s as its %s", quote(name), quote(l.text(e)), key)
			return nil
		}
	}
	p.Period = connextDuration(sec, nanosec)
	if s["period.sec"] == nil && nanosec > 0 {
		c.commentf("The XML sets period.nanosec but not period.sec, whose default is 1.")
	}
	if p.BytesPerToken >= config.MinBytesPerToken && p.BytesPerToken > datagram {
		c.commentf("A token of %d bytes paid for one datagram, of at most %d.", p.BytesPerToken, datagram)
		p.BytesPerToken = datagram
	}
	if size := p.BytesPerToken; size > config.AssumedMTU-config.UDPOverhead || size > 0 && size < config.MinBytesPerToken {
		c.commentf("Connext's tokens held %d bytes. A token is one packet here, so they are", size)
		c.commentf("split into tokens of %d bytes, at the same rate and burst.", config.MinBytesPerToken)
		c.split()
	}
	return l.addController(first, c)
}

// constant returns the name of a Connext constant without its optional prefix.
func constant(text string) string { return strings.TrimPrefix(strings.ToUpper(text), "DDS_") }

// number reads a count or a part of a duration. Unlimited and infinite are -1.
func number(text string) (int64, bool) {
	switch constant(text) {
	case "LENGTH_UNLIMITED", "UNLIMITED", "DURATION_INFINITY", "DURATION_INFINITE_SEC", "DURATION_INFINITE_NSEC":
		return -1, true
	case "DURATION_ZERO_SEC", "DURATION_ZERO_NSEC":
		return 0, true
	}
	base := 10
	if hex, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok {
		text, base = hex, 16
	}
	n, err := strconv.ParseInt(text, base, 32)
	return n, err == nil && n >= -1
}

func connextDuration(sec, nanosec int64) time.Duration {
	if sec == -1 || sec == math.MaxInt32 || nanosec == -1 {
		return shaper.Infinite
	}
	return time.Duration(sec)*time.Second + time.Duration(nanosec)
}
