package config

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

const maxPattern = 256 // the longest DDS topic name

var groupName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@ -]{0,63}$`)

// oneOf returns a parser of the choices' names, in any case.
func oneOf[T any](choices ...T) func(string) (T, error) {
	return func(s string) (none T, err error) {
		names := make([]string, len(choices))
		for i, c := range choices {
			if names[i] = fmt.Sprint(c); strings.EqualFold(s, names[i]) {
				return c, nil
			}
		}
		return none, fmt.Errorf("unknown value %s; %s", quote(s), suggest(s, names))
	}
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%s must be true or false", quote(s))
}

// parseOff reads a switch that is on by default, and reports whether it is off.
func parseOff(s string) (bool, error) {
	on, err := parseBool(s)
	return !on, err
}

// checkTyped refuses what a word processor or a web page slips into a name,
// which would then silently match nothing.
func checkTyped(s string) error {
	if strings.ContainsAny(s, "“”„‘’«»") {
		return fmt.Errorf(`%s has typographic quotes; use plain ones (")`, quote(s))
	}
	for _, r := range s {
		if !unicode.IsPrint(r) || r == unicode.ReplacementChar {
			return fmt.Errorf("%s has the unprintable character %U; type it again", quote(s), r)
		}
	}
	return nil
}

// CheckPattern reports why s cannot be the match of a topic rule.
func CheckPattern(s string) error {
	if s == "" || len(s) > maxPattern || s != strings.TrimSpace(s) {
		return fmt.Errorf("%s must have 1 to %d bytes, and no space at either end", quote(s), maxPattern)
	}
	return checkTyped(s)
}

func parsePattern(s string) (string, error) { return s, CheckPattern(s) }

// parseInterfaceName follows the kernel's dev_valid_name, and refuses patterns.
func parseInterfaceName(s string) (string, error) {
	if err := checkTyped(s); err != nil {
		return "", err
	}
	if len(s) > 15 || s == "." || s == ".." || strings.ContainsAny(s, "/: *,") {
		return "", fmt.Errorf(`%s cannot name an interface; give one name as "ip link" lists it, such as wlan0`, quote(s))
	}
	return s, nil
}

func parseGroup(s string) (string, error) {
	if !groupName.MatchString(s) {
		return "", fmt.Errorf("%s cannot name a group; write a name such as shaperd", quote(s))
	}
	return s, nil
}
