package wire

import (
	"cmp"
	"fmt"
)

// Notification is the code and subcode of a NOTIFICATION (RFC 4271 section 4.5).
type Notification struct {
	Code, Subcode uint8
}

// The notifications that pccd sends or acts on.
var (
	NotSynchronized        = Notification{1, 1}
	BadMessageLength       = Notification{1, 2}
	BadMessageType         = Notification{1, 3}
	OpenError              = Notification{2, 0}
	BadPeerAS              = Notification{2, 2}
	BadIdentifier          = Notification{2, 3}
	UnacceptableHoldTime   = Notification{2, 6}
	UnsupportedCapability  = Notification{2, 7}
	MalformedAttributeList = Notification{3, 1}
	OptionalAttributeError = Notification{3, 9}
	InvalidNetworkField    = Notification{3, 10}
	AdministrativeShutdown = Notification{6, 2}
	PeerDeconfigured       = Notification{6, 3}
	ConfigurationChange    = Notification{6, 6}
	ConnectionCollision    = Notification{6, 7}
	HardReset              = Notification{6, 9}
	administrativeReset    = Notification{6, 4}
)

var notificationNames = map[Notification]string{
	{1, 0}: "message header error", {1, 1}: "connection not synchronized", {1, 2}: "bad message length", {1, 3}: "bad message type",
	{2, 0}: "OPEN message error", {2, 1}: "unsupported version", {2, 2}: "bad peer AS", {2, 3}: "bad BGP identifier",
	{2, 4}: "unsupported optional parameter", {2, 6}: "unacceptable hold time", {2, 7}: "unsupported capability",
	{3, 0}: "UPDATE message error", {3, 1}: "malformed attribute list", {3, 9}: "optional attribute error", {3, 10}: "invalid network field",
	{4, 0}: "hold timer expired",
	{5, 0}: "finite state machine error",
	{6, 0}: "cease", {6, 1}: "maximum number of prefixes reached", {6, 2}: "administrative shutdown", {6, 3}: "peer de-configured",
	{6, 4}: "administrative reset", {6, 5}: "connection rejected", {6, 6}: "configuration change", {6, 7}: "connection collision",
	{6, 8}: "out of resources", {6, 9}: "hard reset", {6, 10}: "BFD down",
}

func (n Notification) String() string {
	name := cmp.Or(notificationNames[n], notificationNames[Notification{Code: n.Code}], "unknown error")
	return fmt.Sprintf("%s (%d/%d)", name, n.Code, n.Subcode)
}

// Because returns the error that ends a session with this notification.
func (n Notification) Because(format string, args ...any) *SessionError {
	return &SessionError{Notification: n, Reason: fmt.Sprintf(format, args...)}
}

// SessionError is a fault that ends the session.
type SessionError struct {
	Notification Notification
	Reason       string
	// Data goes into the NOTIFICATION after the subcode.
	Data []byte
}

func (e *SessionError) Error() string { return e.Reason }

// Message is the NOTIFICATION that tells the neighbor.
func (e *SessionError) Message() []byte {
	return Frame(TypeNotification, append([]byte{e.Notification.Code, e.Notification.Subcode}, e.Data...))
}

// NotificationText puts the body of a NOTIFICATION into words, with any
// shutdown communication (RFC 9003) quoted.
func NotificationText(body []byte) string {
	if len(body) < 2 {
		return "a notification without its code"
	}
	notification, data := Notification{body[0], body[1]}, cursor(body[2:])
	if notification == HardReset && len(data) >= 2 && (Notification{data[0], data[1]}) != HardReset {
		return fmt.Sprintf("%s: %s", notification, NotificationText(data))
	}
	if notification == AdministrativeShutdown || notification == administrativeReset {
		if words, err := data.counted(1); err == nil && len(words) > 0 {
			return fmt.Sprintf("%s: %q", notification, words)
		}
	}
	return notification.String()
}
