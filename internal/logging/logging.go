// Package logging sets up the daemon's log, and makes the event stream from it.
package logging

import (
	"fmt"
	"io"
	stdlog "log"
	"strings"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/internal/safetext"
	"github.com/pccd/pccd/internal/txn"
)

const timeLayout = "2006-01-02T15:04:05.000Z07:00"

var (
	levels = map[string]logrus.Level{
		"error": logrus.ErrorLevel, "warn": logrus.WarnLevel, "info": logrus.InfoLevel, "debug": logrus.DebugLevel,
	}
	formats = map[string]logrus.Formatter{
		// Without colours logrus quotes and escapes every value that needs it.
		"text": &logrus.TextFormatter{DisableColors: true, QuoteEmptyFields: true, TimestampFormat: timeLayout},
		"json": &logrus.JSONFormatter{DisableHTMLEscape: true, TimestampFormat: timeLayout},
	}
)

// Settings are what an operator can change while the daemon runs.
type Settings struct {
	Level  string `json:"level"`
	Format string `json:"format"`
	// Trace logs each PCEP and BGP message.
	Trace bool `json:"trace"`
}

// Log is a logger whose callers never wait for whoever reads it.
type Log struct {
	*logrus.Logger
	Events *Events

	settings atomic.Pointer[Settings]
	output   *output
}

// New returns a log of text at level info. It must be closed.
func New(out io.Writer) *Log {
	log := &Log{Logger: logrus.New(), Events: &Events{}}
	log.settings.Store(&Settings{Level: "info", Format: "text"})
	log.output = newOutput(out, func(lines uint64) {
		log.WithField("lines", lines).Error("the log was read too slowly, and lines were dropped")
	})
	log.SetOutput(log.output)
	log.SetFormatter(formatter{&log.settings})
	log.AddHook(log.Events)
	return log
}

// Configure applies all of settings, or none.
func (l *Log) Configure(settings Settings) error { return txn.Apply(l.Prepare(settings)) }

// Prepare checks settings.
func (l *Log) Prepare(settings Settings) (txn.Change, error) {
	level, known := levels[settings.Level]
	if !known {
		return txn.Change{}, fmt.Errorf("log level %q is not error, warn, info or debug", settings.Level)
	}
	if formats[settings.Format] == nil {
		return txn.Change{}, fmt.Errorf("log format %q is not text or json", settings.Format)
	}
	return txn.Change{Commit: func() {
		l.settings.Store(&settings)
		// Events are entries of level info, and flow whatever is written out.
		l.SetLevel(max(level, logrus.InfoLevel))
	}}, nil
}

// Settings returns those in force.
func (l *Log) Settings() Settings { return *l.settings.Load() }

// Standard adapts the log for net/http.
func (l *Log) Standard() *stdlog.Logger { return stdlog.New(warnings{l}, "", 0) }

type warnings struct{ log *Log }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn(strings.TrimSpace(string(line)))
	return len(line), nil
}

// Dropped counts the lines lost to a slow reader.
func (l *Log) Dropped() uint64 { return l.output.dropped.Load() }

// Close writes out what is queued, unless the reader is stuck.
func (l *Log) Close() { l.output.close() }

type formatter struct{ settings *atomic.Pointer[Settings] }

func (f formatter) Format(entry *logrus.Entry) ([]byte, error) {
	settings := f.settings.Load()
	level := levels[settings.Level]
	if settings.Trace {
		level = max(level, logrus.InfoLevel)
	}
	if entry.Level > level {
		return nil, nil
	}
	if settings.Format == "text" {
		return formats["text"].Format(entry)
	}
	plain := *entry
	plain.Data = plainFields(entry.Data)
	line, err := formats["json"].Format(&plain)
	return safetext.JSON(line), err
}

// plainFields gives values as the text log shows them, but keeps numbers and
// booleans. The result shares no memory with the caller's values.
func plainFields(fields logrus.Fields) map[string]any {
	plain := make(map[string]any, len(fields))
	for name, value := range fields {
		switch value.(type) {
		case bool, string, int, int32, int64, uint, uint8, uint16, uint32, uint64:
			plain[name] = value
		default:
			plain[name] = fmt.Sprint(value)
		}
	}
	return plain
}
