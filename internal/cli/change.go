package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/status"
)

func post[T any](ctx context.Context, r Request, p *Printer, route string, render func(T)) error {
	var answer T
	err := r.Client.Post(ctx, route, r.Query, &answer)
	if refusal, refused := errors.AsType[*control.Error](err); refused && r.JSON {
		p.JSON(refusal)
	}
	if err != nil {
		return err
	}
	if r.JSON {
		p.JSON(answer)
	} else {
		render(answer)
	}
	return p.err
}

// Reload has the daemon read its file again.
func Reload(ctx context.Context, r Request, p *Printer) error {
	err := post(ctx, r, p, "reload", p.reloaded)
	refusal, ok := errors.AsType[*control.Error](err)
	switch {
	case !ok || refusal.Code != http.StatusUnprocessableEntity:
		return err
	case r.Query.Get("dry_run") == "true":
		return fmt.Errorf("a reload would be refused\n%w", err)
	}
	return fmt.Errorf("reload refused; nothing changed\n%w", err)
}

func (p *Printer) reloaded(answer control.Reloaded) {
	switch {
	case !answer.DryRun:
		p.say("Reloaded %s.", answer.ConfigFile)
	case len(answer.Changes) == 0:
		p.say("A reload of %s would be accepted, and would change nothing.", answer.ConfigFile)
	default:
		p.say("A reload of %s would be accepted, and would change:", answer.ConfigFile)
	}
	var f fields
	for _, change := range answer.Changes {
		f.add(change.Part, plain.of(phrases(when(change.Added > 0, "%d added", change.Added),
			when(change.Changed > 0, "%d changed", change.Changed), when(change.Removed > 0, "%d removed", change.Removed))))
	}
	p.table("  ", f)
}

// Drain acts on the route "drain" or "undrain", and shows how the policy then stands.
func Drain(ctx context.Context, r Request, p *Printer, route string) error {
	return post(ctx, r, p, route, func(list status.ListName) {
		p.say("List %d of path %q is %sed.", list.ID, list.Path, route)
		r.Query.Del("path")
		r.Query.Del("id")
		// The drain stands, whether or not it can be shown.
		_ = control.Each(ctx, r.Client, "policies", r.Query, func(policy status.Policy) error {
			p.line()
			p.Policy(policy)
			return nil
		})
	})
}

// ChangeLog alters the log's settings, and prints those in force.
func ChangeLog(ctx context.Context, r Request, p *Printer) error {
	return post(ctx, r, p, "log", func(settings logging.Settings) { p.say("%s", logSettings(settings)) })
}
