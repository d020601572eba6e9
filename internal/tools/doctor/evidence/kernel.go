package evidence

import (
	"errors"
	"os"

	"github.com/shaperd/shaperd/internal/ports/uplink"
)

func tryKernel() (k Kernel) {
	hooks, err := uplink.Hooks()
	if err != nil {
		return Kernel{Refusal: err.Error(), Unprivileged: errors.Is(err, os.ErrPermission)}
	}
	for _, h := range hooks {
		hook := Hook{Name: h.Name}
		if h.Lacks != nil {
			hook.Lacks = h.Lacks.Error()
		}
		k.Hooks = append(k.Hooks, hook)
	}
	return k
}
