package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	maxCount = math.MaxInt32
	// maxQuantity bounds the bytes of a number and its unit. Matching is slow,
	// and aliases can repeat a long value thousands of times.
	maxQuantity = 64
	// MaxDuration is the longest time in a config: one year.
	MaxDuration = 365 * 24 * time.Hour
)

var (
	quantityForm = regexp.MustCompile(`^([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?) ?([a-zµμ/ ]*)$`)
	groupedForm  = regexp.MustCompile(`\d[, '’]\d`)

	sizeUnits = map[string]float64{
		"": 1, "b": 1, "byte": 1, "bytes": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9,
		"k": 1 << 10, "m": 1 << 20, "g": 1 << 30,
		"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
	}
	durationUnits = map[string]time.Duration{
		"ns": 1, "us": 1e3, "µs": 1e3, "μs": 1e3, "usec": 1e3, "ms": 1e6, "msec": 1e6,
		"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour, "days": 24 * time.Hour, "y": MaxDuration, "year": MaxDuration,
	}
)

// quantity splits text into a number and a unit in lower case. The example
// goes into the error.
func quantity(s, example string) (n float64, unit string, err error) {
	if len(s) > maxQuantity {
		return 0, "", fmt.Errorf("%s is longer than %d bytes; write a value such as %s", quote(s), maxQuantity, example)
	}
	if m := quantityForm.FindStringSubmatch(strings.ToLower(strings.Join(strings.Fields(s), " "))); m != nil {
		if n, err = strconv.ParseFloat(strings.ReplaceAll(m[1], "_", ""), 64); err == nil {
			return n, strings.ReplaceAll(m[2], " ", ""), nil
		}
	}
	if groupedForm.MatchString(s) {
		return 0, "", fmt.Errorf("%s has a separator among its digits; use a point for decimals and nothing for thousands, as in %s", quote(s), example)
	}
	return 0, "", fmt.Errorf("cannot read %s; write a value such as %s", quote(s), example)
}

// orUnlimited extends parse with the spellings of "no limit", which give unlimited.
func orUnlimited[T any](unlimited T, parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (T, error) {
		if isUnlimited(s) {
			return unlimited, nil
		}
		v, err := parse(s)
		if err != nil {
			err = fmt.Errorf("%w (for no limit: unlimited)", err)
		}
		return v, err
	}
}

func isUnlimited(s string) bool {
	switch strings.TrimPrefix(strings.ToLower(s), "dds_") {
	case "unlimited", "infinite", "infinity", "inf", ".inf", "-1", "-1.0", "length_unlimited", "duration_infinite":
		return true
	}
	return false
}

// integer returns a parser of the whole numbers from least to most.
func integer[T int | int64](least, most T) func(string) (T, error) {
	return func(s string) (T, error) {
		n, unit, err := quantity(s, strconv.Itoa(int(max(least, 10))))
		if err != nil {
			return 0, err
		}
		if unit != "" || n != math.Trunc(n) || n < float64(least) || n > float64(most) {
			return 0, fmt.Errorf("%s must be a whole number from %d to %d", quote(s), least, most)
		}
		if whole, zeros, _ := strings.Cut(s, "."); zeros == "000" {
			return 0, fmt.Errorf("%s is ambiguous; write %s or %s000", quote(s), whole, whole)
		}
		return T(n), nil
	}
}

func parsePacketRate(s string) (int64, error) { return orUnlimited(0, integer[int64](1, 1e9))(s) }

func parseMTU(s string) (int, error) {
	if strings.EqualFold(s, "auto") {
		return 0, nil
	}
	return integer(576, 65535)(s)
}

func parseHz(s string) (float64, error) {
	n, unit, err := quantity(s, "2.5")
	if err == nil && (unit != "" && unit != "hz" || n < 1e-6 || n > 1e6) {
		err = fmt.Errorf("%s must be a frequency from 0.000001 to 1000000; to send nothing until asked, use polled: true", quote(s))
	}
	return n, err
}

func parseSize(s string, least, most int64, example string) (int64, error) {
	n, unit, err := quantity(s, example)
	if err != nil {
		return 0, err
	}
	scale, ok := sizeUnits[unit]
	if !ok {
		return 0, fmt.Errorf("%s is not a size; use bytes, KiB, MiB or GiB, as in %s", quote(s), example)
	}
	if n *= scale; n < float64(least) || n > float64(most) {
		return 0, fmt.Errorf("%s is %.0f bytes, and must be from %s to %s; write a value such as %s", quote(s), n, FormatSize(least), FormatSize(most), example)
	}
	return int64(math.Round(n)), nil
}

func parseMemory(s string) (int64, error) { return parseSize(s, 256<<10, 1<<40, "64MiB") }

func parseTokenSize(s string) (int64, error) { return parseSize(s, MinBytesPerToken, 1<<30, "1024") }

// FormatSize spells a number of bytes exactly, as a config does.
func FormatSize(n int64) string {
	for i, unit := range []string{"GiB", "MiB", "KiB"} {
		if scale := int64(1) << (30 - 10*i); n > 1024 && n%scale == 0 {
			return strconv.FormatInt(n/scale, 10) + unit
		}
	}
	return strconv.FormatInt(n, 10)
}

// parseDuration reads a time from 0 to one year.
func parseDuration(s string) (time.Duration, error) {
	n, unit, err := quantity(s, "10ms or 0.5s")
	if err != nil {
		d, compound := time.ParseDuration(strings.ToLower(s)) // 1m30s
		if compound != nil {
			return 0, err
		}
		n, unit = float64(d), "ns"
	}
	scale, ok := durationUnits[unit]
	switch {
	case n < 0:
		return 0, fmt.Errorf("%s is negative; write a time such as 10ms", quote(s))
	case unit == "" && n != 0:
		return 0, fmt.Errorf("%s needs a unit; write %[2]sms or %[2]ss", quote(s), decimal(n))
	case unit != "" && !ok:
		return 0, fmt.Errorf("%s is not a time; use ns, us, ms, s, min, h or d, as in %sms", quote(s), decimal(n))
	case n*float64(scale) > float64(MaxDuration):
		return 0, fmt.Errorf("%s is more than a year; write 365d or less", quote(s))
	case n != 0 && n*float64(scale) < 1:
		return 0, fmt.Errorf("%s is less than a nanosecond; write 0 or a longer time", quote(s))
	}
	return time.Duration(math.Round(n * float64(scale))), nil
}

func parseMaxAge(s string) (time.Duration, error) {
	d, err := parseDuration(s)
	if err == nil && d == 0 {
		err = fmt.Errorf("%s would drop every sample; write a time such as 500ms", quote(s))
	}
	return d, err
}

func decimal(n float64) string { return strconv.FormatFloat(n, 'g', 12, 64) }
