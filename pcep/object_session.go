package pcep

import "fmt"

// Open proposes a session's timers and capabilities (RFC 5440 section 7.3).
type Open struct {
	Header
	Flags     uint8 // five bits, none assigned
	Keepalive uint8 // seconds; 0 for none
	DeadTimer uint8 // seconds
	SessionID uint8
	TLVs      []TLV
}

// Kind implements [Object].
func (*Open) Kind() (Class, uint8) { return ClassOpen, 1 }

func parseOpen(h Header, typ uint8, b []byte) Object {
	if v := b[0] >> 5; v != version {
		return &MalformedObject{h, ClassOpen, typ, clone(b), ErrUnsupportedVersion.Errorf("OPEN object has version %d", v)}
	}
	return &Open{h, b[0] & 0x1f, b[1], b[2], b[3], parseTLVs(b[4:], parseTLV)}
}

func (o *Open) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(append(b, version<<5|o.Flags&0x1f, o.Keepalive, o.DeadTimer, o.SessionID), o.TLVs)
}

// NotificationCode is a notification's type (high byte) and value (low byte).
type NotificationCode uint16

// Notification codes.
const (
	NotifyPCCCancels    NotificationCode = 1<<8 | 1
	NotifyPCECancels    NotificationCode = 1<<8 | 2
	NotifyOverloaded    NotificationCode = 2<<8 | 1
	NotifyOverloadOver  NotificationCode = 2<<8 | 2
	NotifyResourceLimit NotificationCode = 4<<8 | 1
)

// String describes the notification in words.
func (c NotificationCode) String() string {
	switch c {
	case NotifyPCCCancels:
		return "PCC cancels its requests"
	case NotifyPCECancels:
		return "PCE cancels the requests"
	case NotifyOverloaded:
		return "PCE is overloaded"
	case NotifyOverloadOver:
		return "PCE is no longer overloaded"
	case NotifyResourceLimit:
		return "PCE hit its resource limit"
	}
	return fmt.Sprintf("notification %d/%d", uint8(c>>8), uint8(c))
}

// Notification tells the peer of an event (RFC 5440 section 7.14).
type Notification struct {
	Header
	Flags uint8
	Code  NotificationCode
	TLVs  []TLV
}

// Kind implements [Object].
func (*Notification) Kind() (Class, uint8) { return ClassNotification, 1 }

func parseNotification(h Header, _ uint8, b []byte) Object {
	return &Notification{h, b[1], NotificationCode(be.Uint16(b[2:])), parseTLVs(b[4:], parseTLV)}
}

func (o *Notification) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(be.AppendUint16(append(b, 0, o.Flags), uint16(o.Code)), o.TLVs)
}

// ErrorObject is the PCEP-ERROR object (RFC 5440 section 7.15).
type ErrorObject struct {
	Header
	Flags uint8
	Code  ErrorCode
	TLVs  []TLV
}

// Kind implements [Object].
func (*ErrorObject) Kind() (Class, uint8) { return ClassError, 1 }

func parseErrorObject(h Header, _ uint8, b []byte) Object {
	return &ErrorObject{h, b[1], ErrorCode(be.Uint16(b[2:])), parseTLVs(b[4:], parseTLV)}
}

func (o *ErrorObject) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(be.AppendUint16(append(b, 0, o.Flags), uint16(o.Code)), o.TLVs)
}

// CloseReason says why a session ends.
type CloseReason uint8

// Close reasons.
const (
	CloseUnspecified     CloseReason = 1
	CloseDeadTimer       CloseReason = 2
	CloseMalformed       CloseReason = 3
	CloseUnknownRequests CloseReason = 4
	CloseUnknownMessages CloseReason = 5
)

// String describes the reason in words.
func (r CloseReason) String() string {
	return nameOf([]string{
		CloseUnspecified:     "no explanation",
		CloseDeadTimer:       "dead timer expired",
		CloseMalformed:       "malformed message",
		CloseUnknownRequests: "too many unknown requests or replies",
		CloseUnknownMessages: "too many unknown messages",
	}, r, "reason")
}

// Close ends a session (RFC 5440 section 7.17).
type Close struct {
	Header
	Flags  uint8
	Reason CloseReason
	TLVs   []TLV
}

// Kind implements [Object].
func (*Close) Kind() (Class, uint8) { return ClassClose, 1 }

func parseClose(h Header, _ uint8, b []byte) Object {
	return &Close{h, b[2], CloseReason(b[3]), parseTLVs(b[4:], parseTLV)}
}

func (o *Close) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(append(b, 0, 0, o.Flags, byte(o.Reason)), o.TLVs)
}
