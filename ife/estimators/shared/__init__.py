"""What all estimators take and return, and the steps that several of them share."""
