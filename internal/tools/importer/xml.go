package importer

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
)

const (
	maxDepth    = 64
	maxElements = 200_000
)

// An element is a node of the XML tree, without its namespace. A nil element
// has no children and no text.
type element struct {
	tag      string
	line     int
	attrs    []xml.Attr
	content  []byte
	parent   *element
	children []*element
}

// parseXML returns a nameless element that holds the file's top-level ones.
// Declared entities are never expanded, and nothing external is read.
func parseXML(data []byte) (*element, error) {
	text, err := xmlText(data)
	if err != nil {
		return nil, err
	}
	dec := xml.NewDecoder(strings.NewReader(text))
	dec.CharsetReader = func(label string, r io.Reader) (io.Reader, error) {
		if utf8.ValidString(text) { // decoded already, or saved anew under its old declaration
			return r, nil
		}
		enc, err := htmlindex.Get(label)
		if err != nil {
			return nil, err
		}
		return enc.NewDecoder().Reader(r), nil
	}
	root := new(element)
	for open, depth, count := root, 0, 0; ; {
		token, err := dec.Token()
		line, _ := dec.InputPos()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, xmlError(line, err)
		}
		switch t := token.(type) {
		case xml.StartElement:
			if depth, count = depth+1, count+1; depth > maxDepth || count > maxElements {
				return nil, fmt.Errorf("line %d: past the limit of %d elements, %d deep", line, maxElements, maxDepth)
			}
			e := &element{tag: t.Name.Local, line: line, attrs: t.Attr, parent: open}
			open.children = append(open.children, e)
			open = e
		case xml.EndElement:
			open, depth = open.parent, depth-1
		case xml.CharData:
			open.content = append(open.content, t...)
		}
	}
	if len(root.children) == 0 {
		return nil, errors.New("not an XML file: it has no element")
	}
	return root, nil
}

func xmlError(line int, err error) error {
	cause := err.Error()
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		cause = syntax.Msg
	}
	if cause == "invalid UTF-8" {
		return fmt.Errorf("line %d: not UTF-8; save the file as UTF-8, or declare its encoding", line)
	}
	return fmt.Errorf("line %d: not valid XML: %s", line, quote(cause))
}

func (e *element) attr(name string) string {
	for _, a := range e.attrs {
		if a.Name.Local == name {
			return strings.TrimSpace(a.Value)
		}
	}
	return ""
}

func (e *element) flag(name string) bool {
	return slices.Contains([]string{"true", "1", "yes", "boolean_true", "dds_boolean_true"}, strings.ToLower(e.attr(name)))
}

// all returns the children that have one of the tags.
func (e *element) all(tags ...string) []*element {
	if e == nil {
		return nil
	}
	var found []*element
	for _, c := range e.children {
		if slices.Contains(tags, c.tag) {
			found = append(found, c)
		}
	}
	return found
}

// at follows a path of tags such as "a/b".
func (e *element) at(path string) *element {
	for tag := range strings.SplitSeq(path, "/") {
		found := e.all(tag)
		if len(found) == 0 {
			return nil
		}
		e = found[len(found)-1]
	}
	return e
}

func (e *element) text() string {
	if e == nil {
		return ""
	}
	return strings.TrimSpace(string(e.content))
}

// below returns the descendants that have one of the tags, in file order.
func (e *element) below(tags ...string) []*element {
	if e == nil {
		return nil
	}
	var found []*element
	for _, c := range e.children {
		if slices.Contains(tags, c.tag) {
			found = append(found, c)
		} else {
			found = append(found, c.below(tags...)...)
		}
	}
	return found
}

func (e *element) has(tags ...string) bool { return len(e.below(tags...)) > 0 }
