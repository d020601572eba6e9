package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/support/textfile"
)

const (
	isCapture = "a packet capture; use shaperd inspect"
	isArchive = "compressed; unpack it first"
)

// magics are how the binary files begin that are given by mistake.
var magics = []struct{ start, what string }{
	{"\xd4\xc3\xb2\xa1", isCapture}, {"\xa1\xb2\xc3\xd4", isCapture}, {"\x4d\x3c\xb2\xa1", isCapture}, {"\x0a\x0d\x0d\x0a", isCapture},
	{"\x1f\x8b", isArchive}, {"PK\x03\x04", isArchive},
}

// xmlText decodes a file that begins as XML does. Of any other it says what it is.
func xmlText(data []byte) (string, error) {
	text, err := textfile.Decode(data)
	start := strings.TrimSpace(text)
	if err == nil && strings.HasPrefix(start, "<") {
		return text, nil
	}
	for _, m := range magics {
		if bytes.HasPrefix(data, []byte(m.start)) {
			return "", errors.New("not an XML file: it is " + m.what)
		}
	}
	if err != nil {
		return "", err
	}
	line, _, _ := strings.Cut(start, "\n")
	_, notConfig := config.Parse("", data)
	switch {
	case start == "":
		return "", errors.New("not an XML file: it is empty")
	case strings.ContainsRune(text, 0):
		return "", errors.New("not an XML file: it is not text")
	case notConfig == nil && strings.Contains(text, ":"):
		return "", errors.New("not an XML file: it is a shaperd config already; use shaperd check")
	case json.Valid([]byte(text)):
		return "", errors.New("not an XML file: it is JSON")
	case strings.Contains(text, "<dds") || strings.Contains(text, "<profiles"):
		return text, nil // a note above the XML
	}
	return "", fmt.Errorf("not an XML file: it begins with %s, not with <", quote(line))
}
