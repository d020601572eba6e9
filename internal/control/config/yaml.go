package config

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Bounds on the tree with its aliases expanded.
const (
	maxNodes = 200_000
	maxDepth = 32
)

// maxBisected is the size of the largest file that is quick to parse many times.
const maxBisected = 64 << 10

var (
	yamlPrefix  = regexp.MustCompile(`^yaml: (line \d+: )?`)
	leadingStar = regexp.MustCompile(`match:\s+\*`)
	bareIPv6    = regexp.MustCompile(`(^|[^"'])\[[^\[\]]*:[^\[\]]*\]:\d|[\[,]\s*::`)
)

// parseYAML returns the file's only document, or nil if it is empty.
func parseYAML(text string) (*yaml.Node, *mistake) {
	docs, err := documents(text)
	switch {
	case err != nil:
		return nil, syntaxMistake(text, err)
	case len(docs) == 0:
		return nil, nil
	case len(docs) > 1:
		return nil, mistakef(docs[1].Line, "a second YAML document starts here; remove the --- above it")
	}
	budget := maxNodes
	return docs[0], checkExpansion(docs[0], 0, &budget)
}

// documents returns the first two documents that are not empty.
func documents(text string) ([]*yaml.Node, error) {
	var docs []*yaml.Node
	for dec := yaml.NewDecoder(strings.NewReader(text)); len(docs) < 2; {
		var doc yaml.Node
		if err := dec.Decode(&doc); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if len(doc.Content) > 0 && !isNull(doc.Content[0]) {
			docs = append(docs, doc.Content[0])
		}
	}
	return docs, nil
}

// faultyLine returns the index of the line that caused a parser error. The
// parser names the line where the enclosing block began, or none, so it is
// found by bisection: it ends the shortest head of the file that fails alike.
func faultyLine(lines []string, size int, err error) int {
	if size > maxBisected {
		var number int
		_, _ = fmt.Sscanf(err.Error(), "yaml: line %d", &number) // none is the first
		return min(max(number, 1), len(lines)) - 1
	}
	return sort.Search(len(lines)-1, func(i int) bool {
		_, e := documents(strings.Join(lines[:i+1], ""))
		return e != nil && e.Error() == err.Error()
	})
}

// syntaxMistake explains a parser error.
func syntaxMistake(text string, err error) *mistake {
	lines := strings.SplitAfter(text, "\n")
	at := faultyLine(lines, len(text), err)
	line, cause := lines[at], yamlPrefix.ReplaceAllString(err.Error(), "")
	if len(cause) > maxQuoted {
		cause = quote(cause)
	}
	indent := line[:len(line)-len(strings.TrimLeft(line, " \t-"))]
	switch {
	case strings.Contains(indent, "\t"):
		return mistakef(at+1, "this line is indented with a tab; YAML needs spaces")
	case leadingStar.MatchString(line):
		return mistakef(at+1, `a pattern that starts with * needs quotes, as in match: "*"`)
	case bareIPv6.MatchString(line):
		return mistakef(at+1, `this IPv6 address needs quotes, as in "[2001:db8::1]:7500" or "::1"`)
	case strings.Contains(cause, "unknown anchor"):
		return mistakef(at+1, "%s; define it with & above this line, or put the value in quotes", cause)
	}
	return mistakef(at+1, `not valid YAML (%s); check the indentation, quotes and brackets, and that "key: value" has its colon and space, here and on the line above`, cause)
}

// checkExpansion refuses a tree that aliases make huge or endless.
func checkExpansion(n *yaml.Node, depth int, budget *int) *mistake {
	if *budget -= 1 + len(n.Value)/256; *budget < 0 {
		return mistakef(n.Line, "the config has more than %d values with its aliases expanded, which is the limit", maxNodes)
	}
	if depth > maxDepth {
		return mistakef(n.Line, "nested more than %d deep, or an alias contains itself", maxDepth)
	}
	if n.Kind == yaml.AliasNode {
		return checkExpansion(n.Alias, depth+1, budget)
	}
	for _, child := range n.Content {
		if bad := checkExpansion(child, depth+1, budget); bad != nil {
			return bad
		}
	}
	return nil
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }
