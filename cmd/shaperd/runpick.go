package main

import (
	"context"
	"fmt"
	"time"

	"github.com/shaperd/shaperd/internal/tools/doctor"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

// pickInterface returns the one interface that carries DDS. It sends nothing.
// Samples show it at once. Without any it looks for longer, since an idle node
// announces itself only every few seconds.
func pickInterface(ctx context.Context) (name string, err error) {
	for _, watch := range []time.Duration{time.Second, 4 * time.Second} {
		var seen *evidence.Evidence
		if seen, err = evidence.Watch(ctx, evidence.Options{Duration: watch}); err != nil {
			break
		}
		var sure bool
		if name, sure, err = doctor.Choose(seen); sure {
			break
		}
	}
	if err != nil {
		return "", fmt.Errorf("%w; %w", errNothingNamed, err)
	}
	return name, nil
}
