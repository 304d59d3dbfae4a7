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
	if err := r.Client.Post(ctx, route, r.Query, &answer); err != nil {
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
	err := post(ctx, r, p, "reload", func(process control.Process) { p.say("Reloaded %s.", process.ConfigFile) })
	if refusal, ok := errors.AsType[*control.Error](err); ok && refusal.Code == http.StatusUnprocessableEntity {
		return fmt.Errorf("reload refused; nothing changed\n%w", err)
	}
	return err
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
