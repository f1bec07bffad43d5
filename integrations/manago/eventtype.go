package manago

// EventType is the kind of an [Event].
type EventType string

// The types of event that Manago knows. Its own plug-in reports a cancelled
// order as EventCancellation.
const (
	EventPurchase         EventType = "PURCHASE"
	EventCart             EventType = "CART"
	EventVisit            EventType = "VISIT"
	EventPhoneCall        EventType = "PHONE_CALL"
	EventOther            EventType = "OTHER"
	EventReservation      EventType = "RESERVATION"
	EventCancelled        EventType = "CANCELLED"
	EventActivation       EventType = "ACTIVATION"
	EventMeeting          EventType = "MEETING"
	EventOffer            EventType = "OFFER"
	EventDownload         EventType = "DOWNLOAD"
	EventLogin            EventType = "LOGIN"
	EventTransaction      EventType = "TRANSACTION"
	EventCancellation     EventType = "CANCELLATION"
	EventReturn           EventType = "RETURN"
	EventSurvey           EventType = "SURVEY"
	EventAppStatus        EventType = "APP_STATUS"
	EventAppTypeWeb       EventType = "APP_TYPE_WEB"
	EventAppTypeManual    EventType = "APP_TYPE_MANUAL"
	EventAppTypeRetention EventType = "APP_TYPE_RETENTION"
	EventAppTypeUpsale    EventType = "APP_TYPE_UPSALE"
	EventLoanStatus       EventType = "LOAN_STATUS"
	EventLoanOrder        EventType = "LOAN_ORDER"
	EventFirstLoan        EventType = "FIRST_LOAN"
	EventRepeatedLoan     EventType = "REPEATED_LOAN"
)

var eventTypes = []EventType{
	EventPurchase, EventCart, EventVisit, EventPhoneCall, EventOther,
	EventReservation, EventCancelled, EventActivation, EventMeeting, EventOffer,
	EventDownload, EventLogin, EventTransaction, EventCancellation, EventReturn,
	EventSurvey, EventAppStatus, EventAppTypeWeb, EventAppTypeManual, EventAppTypeRetention,
	EventAppTypeUpsale, EventLoanStatus, EventLoanOrder, EventFirstLoan, EventRepeatedLoan,
}
