package socketapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/shaper"
)

func (a *api) controllers(r *http.Request) ([]status.Controller, error) {
	s, err := a.backend.Status(r.Context())
	return s.Controllers, err
}

func (a *api) controller(r *http.Request) (status.Controller, error) {
	all, err := a.controllers(r)
	if err != nil {
		return status.Controller{}, err
	}
	name := r.PathValue("name")
	var names []string
	for _, c := range all {
		if c.Name == name {
			return c, nil
		}
		names = append(names, c.Name)
	}
	return status.Controller{}, &Error{http.StatusNotFound,
		fmt.Sprintf("no controller %q: there are %s", name, strings.Join(names, ", "))}
}

func (a *api) trigger(r *http.Request) (struct{}, error) {
	err := a.backend.Trigger(r.Context(), r.PathValue("name"))
	if errors.Is(err, ErrNotFound) {
		if _, withNames := a.controller(r); withNames != nil {
			err = withNames
		}
	}
	return struct{}{}, err
}

func (a *api) patchController(r *http.Request) (status.Controller, error) {
	patch, err := io.ReadAll(r.Body)
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return status.Controller{}, &Error{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over %d bytes", maxBody)}
	} else if err != nil {
		return status.Controller{}, &Error{http.StatusBadRequest, err.Error()}
	}

	a.changing.Lock()
	defer a.changing.Unlock()
	c, err := a.controller(r)
	if err != nil {
		return c, err
	}
	params, err := paramsOf(c)
	if err != nil {
		return c, err
	}
	if params, err = config.PatchController(params, patch); err != nil {
		return c, &Error{http.StatusBadRequest, err.Error()}
	}
	if err := a.backend.SetController(r.Context(), c.Name, params); err != nil {
		return c, err
	}
	return a.controller(r)
}

// paramsOf returns the parameters in force, which may not be the config's.
func paramsOf(c status.Controller) (shaper.Params, error) {
	c.Buckets = nil
	whole, err := json.Marshal(c)
	if err != nil {
		return shaper.Params{}, err
	}
	return config.PatchController(shaper.Defaults(), whole)
}
