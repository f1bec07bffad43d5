package segment

import (
	"maps"
	"regexp"
	"strings"

	"github.com/tidwall/gjson"
)

func (t *translation) visitor() object {
	v := t.fill(visitorFields)
	if v["first_name"] == "" && v["last_name"] == "" {
		if name := strings.Fields(t.take(fullName).Str); len(name) == 2 { // A longer name can be split in several ways.
			v["first_name"], v["last_name"] = quote(name[0]), quote(name[1])
		} else if len(name) > 0 {
			t.change("context.traits", "unused")
		}
	}
	if t.own.otherTraits || t.batch.otherTraits {
		t.change("context.traits", "unused")
	}
	cookies := t.fill(cookieFields)
	t.addGoogleCookies(cookies)
	v["cookies"] = cookies.encode()
	return v
}

var (
	tagsClientID = regexp.MustCompile(`^(GA\d\.\d\.)?\d+\.\d+$`)
	digits       = regexp.MustCompile(`^\d+$`)
)

// addGoogleCookies writes GA4's ids as the cookies of Google's tag, which is how an event holds them.
func (t *translation) addGoogleCookies(cookies object) {
	client := text(t.take(clientID))
	if maybe, _ := t.find(maybeClientID); client == "" && tagsClientID.MatchString(text(maybe)) {
		client = text(t.take(maybeClientID))
	}
	if client != "" && !strings.HasPrefix(client, "GA1.") {
		client = "GA1.1." + client
	}
	if client != "" {
		cookies["_ga"] = quote(client)
	}
	// Any other session id is the shop's own, and may be a secret.
	if session := text(t.take(sessionID)); digits.MatchString(session) {
		cookies["_ga_"] = sessionCookie(session)
	} else if session != "" {
		t.change("session_id", "unusable")
	}
	t.drop(sessionID)
	maps.Copy(cookies, t.message.batch.sessionCookies)
	maps.Copy(cookies, t.message.own.sessionCookies)
}

// sessionCookie takes a session's id, or the third part of the newer cookie, which Jitsu passes on whole.
func sessionCookie(session string) string {
	if digits.MatchString(session) {
		return quote("GS1.1." + session)
	}
	return quote("GS2.1." + session)
}

// maxStreams is how many streams' sessions are read.
const maxStreams = 16

// readGoogleIDs reads RudderStack's list of external ids, and Jitsu's sessions by stream.
func (s *source) readGoogleIDs() {
	for ids := range s.all(externalIDs) {
		if id := ids.Get(`#(type=="ga4ClientId").id`); id.Exists() {
			s.collect("context.externalid", gjson.Parse(object{"ga4ClientId": id.Raw}.encode()))
		}
	}
	for sessions := range s.all(streams) {
		s.sessionCookies = object{}
		for stream, session := range sessions.ForEach {
			if len(s.sessionCookies) < maxStreams {
				s.sessionCookies["_ga_"+strings.TrimPrefix(stream.Str, "G-")] = sessionCookie(text(session))
			}
		}
	}
}
