package logging

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"github.com/sirupsen/logrus"
)

func written(t *testing.T, settings Settings, use func(*Log)) string {
	t.Helper()
	var out bytes.Buffer
	log := New(&out)
	if err := log.Configure(settings); err != nil {
		t.Fatal(err)
	}
	use(log)
	log.Close()
	return out.String()
}

func TestNamesStayText(t *testing.T) {
	const name = "a\nlevel=error \x1b[2J\xff\u009b\u202e\x7f"
	for format := range formats {
		line := written(t, Settings{Level: "info", Format: format}, func(log *Log) {
			log.WithField("name", name).WithError(errors.New(name)).Info(name)
		})
		line, whole := strings.CutSuffix(line, "\n")
		if !whole || !utf8.ValidString(line) || strings.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("%s: not one line of text: %q", format, line)
		}
	}
}

type word int

func (word) String() string { return "down" }

func TestJSONHoldsWhatTextShows(t *testing.T) {
	line := written(t, Settings{Level: "info", Format: "json"}, func(log *Log) {
		log.WithFields(logrus.Fields{
			"color": uint32(7), "endpoint": netip.MustParseAddr("fc00::1"), "state": word(3), "reason": errors.New("why"),
		}).Warn("it changed")
	})
	var got map[string]any
	if err := json.Unmarshal([]byte(line), &got); err != nil {
		t.Fatal(err)
	}
	delete(got, "time")
	want := map[string]any{"color": 7.0, "endpoint": "fc00::1", "state": "down", "reason": "why", "level": "warning", "msg": "it changed"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestLevels(t *testing.T) {
	for settings, want := range map[Settings]int{
		{"error", "text", false}: 1, {"warn", "text", false}: 2, {"info", "text", false}: 3, {"debug", "text", false}: 4,
		{"error", "text", true}: 3,
	} {
		lines := written(t, settings, func(log *Log) {
			log.Error("1")
			log.Warn("2")
			log.Info("3")
			log.Debug("4")
		})
		if got := strings.Count(lines, "\n"); got != want {
			t.Errorf("%v: %d lines, want %d", settings, got, want)
		}
	}
}

func TestBadSettingsChangeNothing(t *testing.T) {
	log := New(io.Discard)
	defer log.Close()
	before := log.Settings()
	for _, settings := range []Settings{{"loud", "json", true}, {"debug", "xml", true}} {
		if err := log.Configure(settings); err == nil || log.Settings() != before {
			t.Errorf("%v: error %v, settings %v", settings, err, log.Settings())
		}
	}
}

func TestStuckReaderCostsLinesNotTime(t *testing.T) {
	reader, writer := io.Pipe()
	log := New(writer)
	filler, sent := strings.Repeat("x", 64<<10), 0
	for ; log.Dropped() < 3; sent++ {
		log.Info(filler)
		if sent > 3*maxBacklog/len(filler) {
			t.Fatal("the backlog has no bound")
		}
	}
	var seen bytes.Buffer
	for chunk := make([]byte, 1<<20); !bytes.Contains(seen.Bytes(), []byte("lines=3\n")); {
		n, _ := reader.Read(chunk)
		seen.Write(chunk[:n])
	}
	log.Close()
	if got := strings.Count(seen.String(), filler); got != sent-3 {
		t.Errorf("%d of %d lines arrived, with 3 dropped", got, sent)
	}
}

func TestEventsFlowAtAnyLevel(t *testing.T) {
	lines := written(t, Settings{Level: "error", Format: "text"}, func(log *Log) {
		subscription, err := log.Events.Subscribe()
		if err != nil {
			t.Fatal(err)
		}
		defer subscription.Close()
		log.Info("no event")
		log.WithFields(logrus.Fields{"event": "pce.up", "pce": "one"}).Info("up")
		events := subscription.Next(t.Context())
		want := []Event{{events[0].Time, "pce.up", "info", "up", map[string]any{"pce": "one"}}}
		if diff := cmp.Diff(want, events); diff != "" {
			t.Error(diff)
		}
	})
	if lines != "" {
		t.Errorf("the log holds %q", lines)
	}
}

func TestSlowSubscriberIsToldWhatItLost(t *testing.T) {
	log := New(io.Discard)
	defer log.Close()
	slow, _ := log.Events.Subscribe()
	quick, _ := log.Events.Subscribe()
	for i := range maxPending + 5 {
		log.WithFields(logrus.Fields{"event": "n", "i": i}).Info()
		if events := quick.Next(t.Context()); len(events) != 1 || events[0].Fields["i"] != i {
			t.Fatalf("the quick reader got %v for %d", events, i)
		}
	}
	events := slow.Next(t.Context())
	if last := events[len(events)-1]; len(events) != maxPending+1 || last.Event != "stream.lost" || last.Fields["events"] != uint64(5) {
		t.Errorf("%d events, ending in %v", len(events), last)
	}
}

func TestSubscribersAreBounded(t *testing.T) {
	var events Events
	var last *Subscription
	for range maxSubscribers {
		last, _ = events.Subscribe()
	}
	if _, err := events.Subscribe(); err == nil {
		t.Error("one too many was let in")
	}
	last.Close()
	if _, err := events.Subscribe(); err != nil {
		t.Error(err)
	}
}
