package problem

// The codes. They appear in the status, the log, a metric's label and the runbook.
const (
	AsynqUnknown     = "asynq_unknown"
	BreakerOpen      = "breaker_open"
	BreakerStore     = "breaker_store"
	CannotRead       = "cannot_read"
	Credentials      = "credentials"
	FallingBehind    = "falling_behind"
	FileReplaced     = "file_replaced"
	Flapping         = "flapping"
	NewerFormat      = "newer_format"
	NoSender         = "no_sender"
	Outbox           = "outbox"
	OutboxRows       = "outbox_rows"
	QueueFull        = "queue_full"
	QueueUnavailable = "queue_unavailable"
	RefusedInput     = "refused_input"
	Refusing         = "refusing"
	SharedOutbox     = "shared_outbox"
	SharedQueue      = "shared_queue"
	Skipped          = "skipped"
	Stalled          = "stalled"
	TasksLost        = "tasks_lost"
)
