// Package control is the control API, JSON over HTTP on a Unix socket: its
// server and its client. docs/api.md is the reference.
package control

import (
	"time"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/status"
)

// root starts every route. Within a version, fields and routes are only added.
const root = "/v1/"

// Status describes the daemon as a whole.
type Status struct {
	Process
	status.Summary
	Log logging.Settings `json:"log"`
}

// Process is what the daemon knows of itself.
type Process struct {
	Version string    `json:"version"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
	// ConfigFile was last applied at Loaded. ReloadError is why a later
	// attempt changed nothing.
	ConfigFile  string    `json:"config_file"`
	Loaded      time.Time `json:"loaded"`
	ReloadError string    `json:"reload_error,omitempty"`
	// Metrics is the address that serves them, if any, and MetricsError why it
	// is not listened on yet.
	Metrics      string `json:"metrics,omitempty"`
	MetricsError string `json:"metrics_error,omitempty"`
}

// Reloaded is the answer to a reload that was, or would be, accepted.
type Reloaded struct {
	Process
	// Changes are what a dry run would change.
	DryRun  bool            `json:"dry_run,omitempty"`
	Changes []config.Change `json:"changes,omitzero"`
}

// LogChange alters the settings that are not nil.
type LogChange struct {
	Level  *string `json:"level,omitempty"`
	Format *string `json:"format,omitempty"`
	Trace  *bool   `json:"trace,omitempty"`
}

// Error is the body of every answer but a success.
type Error struct {
	// Code is the HTTP status.
	Code    int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }
