package control

import (
	"context"
	"net/http"
	"strings"

	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/policy"
)

func (s *Server) status(ctx context.Context) (Status, error) {
	summary, err := s.Reader.Summary(ctx)
	return Status{Process: s.Daemon.Process(), Summary: summary, Log: s.Log.Settings()}, err
}

func (s *Server) policies(w http.ResponseWriter, request *http.Request) error {
	var filter status.Filter
	known := filterParameters(&filter)
	known["name"] = into(&filter.Name, verbatim)
	if err := known.parse(request); err != nil {
		return err
	}
	return writeArray(w, func(each func(status.Policy) error) error {
		return s.Reader.Policies(request.Context(), filter, each)
	})
}

func (s *Server) steering(w http.ResponseWriter, request *http.Request) error {
	var filter status.Filter
	known := filterParameters(&filter)
	known["prefix"] = into(&filter.Prefix, prefix)
	if err := known.parse(request); err != nil {
		return err
	}
	return writeArray(w, func(each func(status.Steering) error) error {
		requests, err := s.Reader.Steering(request.Context(), filter)
		for i := 0; i < len(requests) && err == nil; i++ {
			err = each(requests[i])
		}
		return err
	})
}

func (s *Server) trace(w http.ResponseWriter, request *http.Request) error {
	flow, err := parseFlow(request)
	if err != nil {
		return err
	}
	trace, err := s.Reader.Trace(request.Context(), flow)
	if err != nil {
		return err
	}
	return writeJSON(w, trace)
}

func (s *Server) drain(drained bool) handler {
	return func(w http.ResponseWriter, request *http.Request) error {
		var name status.ListName
		err := parameters{
			"color":    into(&name.Color, number[uint32]),
			"endpoint": into(&name.Endpoint, address),
			"path":     into(&name.Path, verbatim),
			"id":       into(&name.ID, number[uint32]),
		}.parse(request, "color", "endpoint", "id")
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(request.Context(), drainWait)
		defer cancel()
		if name.Path == "" {
			name.Path, err = s.Reader.PathOf(ctx, name, drained)
			if err != nil {
				return err
			}
		}
		list := policy.ListSelector{Policy: policy.Key(name.Key), Path: name.Path, ID: name.ID}
		if err := s.Daemon.Drain(ctx, list, drained); err != nil {
			return err
		}
		return writeJSON(w, name)
	}
}

func (s *Server) reload(w http.ResponseWriter, request *http.Request) error {
	var answer Reloaded
	err := parameters{"dry_run": into(&answer.DryRun, boolean)}.parse(request)
	if err != nil {
		return err
	}
	if answer.DryRun {
		answer.Changes, err = s.Daemon.DryRun(request.Context())
	} else {
		err = s.Daemon.Reload(request.Context())
	}
	if err != nil {
		return err
	}
	answer.Process = s.Daemon.Process()
	// The file was accepted. An earlier refusal, which a dry run leaves standing, is for status.
	answer.ReloadError = ""
	return writeJSON(w, answer)
}

func (s *Server) changeLog(w http.ResponseWriter, request *http.Request) error {
	word := optional(func(text string) (string, error) { return strings.ToLower(text), nil })
	var change LogChange
	err := parameters{
		"level":  into(&change.Level, word),
		"format": into(&change.Format, word),
		"trace":  into(&change.Trace, optional(boolean)),
	}.parse(request)
	if err != nil {
		return err
	}
	if err := s.Daemon.ChangeLog(change); err != nil {
		return err
	}
	return writeJSON(w, s.Log.Settings())
}

// events sends one JSON object a line for as long as the client stays.
func (s *Server) events(w http.ResponseWriter, request *http.Request) error {
	if err := (parameters{}).parse(request); err != nil {
		return err
	}
	subscription, err := s.Log.Events.Subscribe()
	if err != nil {
		return err
	}
	defer subscription.Close()
	w.Header().Set("Content-Type", "application/x-ndjson")
	// The first flush tells the client that it misses nothing from here on.
	for controller := http.NewResponseController(w); controller.Flush() == nil; {
		events := subscription.Next(request.Context())
		if events == nil {
			break
		}
		for _, event := range events {
			_ = writeJSON(w, event) // The next flush fails too.
		}
	}
	return nil
}
