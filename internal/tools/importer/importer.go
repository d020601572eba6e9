// Package importer turns the flow controllers of Connext and Fast DDS XML
// profiles into a shaperd config.
//
// Each vendor's reader fills a draft with controllers, topic rules and a list
// of what has no equivalent. The draft is then written as commented YAML.
package importer

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/shaperd/shaperd/internal/control/config"
)

// MaxSize is the size of the largest XML file, in bytes.
const MaxSize = 8 << 20

// Result is an imported config.
type Result struct {
	YAML []byte // accepted by config.Parse
	// Lost lists what could not be carried over, a printable line each. The
	// YAML ends with the same list.
	Lost []string
}

// Import converts an XML file. A profile name that is not empty limits it to
// that Connext profile, or makes that Fast DDS writer profile the default.
func Import(r io.Reader, profile string) (Result, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return Result{}, err
	}
	if len(data) > MaxSize {
		return Result{}, fmt.Errorf("larger than %s, the limit for an XML file", config.FormatSize(MaxSize))
	}
	root, err := parseXML(data)
	if err != nil {
		return Result{}, err
	}
	d := new(draft)
	if root.has("qos_library", "qos_profile") || root.has(participantTags...) || root.has(writerTags...) {
		err = readConnext(d, root, profile)
	} else {
		err = readFastDDS(d, root, profile)
	}
	if err != nil {
		return Result{}, err
	}
	d.prune()
	if len(d.controllers)+len(d.rules) == 0 {
		if len(d.lost) > 0 {
			return Result{}, errors.New("nothing could be carried over:\n" + strings.Join(d.lost, "\n"))
		}
		return Result{}, errors.New("no flow controller found: expected Connext's dds.flow_controller.token_bucket properties or Fast DDS's flow_controller_descriptor")
	}
	return Result{YAML: d.yaml(), Lost: d.lost}, nil
}
